-- Names that start with layer_ or check_ are kept free for the views of users' layers and checks.

CREATE SEQUENCE mapaccord.storage_number;
COMMENT ON SEQUENCE mapaccord.storage_number IS 'Numbers the tables that hold features.';

CREATE TABLE mapaccord.layer (
    id integer GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME mapaccord.id_of_layer) CONSTRAINT pk_layer PRIMARY KEY,
    name text NOT NULL CONSTRAINT unique_layer_name UNIQUE,
    storage text NOT NULL,
    crs text NOT NULL,
    crs_name text NOT NULL,
    overruled_crs text,
    srid integer NOT NULL,
    unit double precision NOT NULL,
    scale integer CHECK (scale > 0),
    geometry_type text NOT NULL,
    fields jsonb NOT NULL,
    features bigint NOT NULL,
    id_column text,
    source_layer_id integer REFERENCES mapaccord.layer,
    operator text,
    link_column text,
    lineage text,
    leeway double precision NOT NULL DEFAULT 0,
    loaded_at timestamptz NOT NULL DEFAULT now()
);
CALL mapaccord._describe('mapaccord.layer', 'The catalogue of layers.', '{
    "id": "The key.",
    "name": "The name that the user gave.",
    "storage": "The table in this schema that holds its features.",
    "crs": "The coordinate system, as WKT.",
    "crs_name": "The coordinate system''s code or name.",
    "overruled_crs": "The code or name that its file declared, if --crs said otherwise.",
    "srid": "Its SRID, or 0 if it has none and none could be registered.",
    "unit": "The nominal length of its unit, in metres.",
    "scale": "The scale''s denominator, if known.",
    "geometry_type": "The PostGIS type that fits all its features.",
    "fields": "The name and type of each attribute. The n-th is stored in the column a<n>.",
    "features": "How many features it has.",
    "id_column": "The attribute that holds the ids, or NULL if they are the file''s feature numbers.",
    "source_layer_id": "The layer that it was derived from.",
    "operator": "The operation that computed it, or NULL if it was loaded or attached.",
    "link_column": "The attribute, here or in the source layer, that holds the lineage.",
    "lineage": "How its lineage was found: column, ids or geometry.",
    "leeway": "The furthest that any of its features may lie from its source, in the source''s units.",
    "loaded_at": "When it was last loaded."}');

CREATE TABLE mapaccord.feature (
    layer_id integer NOT NULL,
    fid bigint NOT NULL,
    id text COLLATE "C" NOT NULL,
    geom geometry,
    repaired geometry,
    flaw text
);
CALL mapaccord._describe('mapaccord.feature',
    'The features of all layers. Each layer has a table of its own under this one, with its attributes.', '{
    "layer_id": "The layer.",
    "fid": "A number that is unique in the layer.",
    "id": "The user''s own id.",
    "geom": "The geometry as it was loaded.",
    "repaired": "What is judged instead, where the geometry is invalid, curved or a collection.",
    "flaw": "What is wrong with the geometry."}');

CREATE TABLE mapaccord.source_feature () INHERITS (mapaccord.feature);
CALL mapaccord._describe('mapaccord.source_feature', 'The features of layers that derive from no other.',
    mapaccord._column_comments('mapaccord.feature'));

CREATE TABLE mapaccord.derived_feature () INHERITS (mapaccord.feature);
CALL mapaccord._describe('mapaccord.derived_feature',
    'The features of derived layers. They can be the sources of the next scale.',
    mapaccord._column_comments('mapaccord.feature'));

CREATE TABLE mapaccord.attachment (
    layer_id integer PRIMARY KEY REFERENCES mapaccord.layer ON DELETE CASCADE,
    table_name text NOT NULL,
    followed_table regclass,
    original_oid oid NOT NULL,
    columns jsonb NOT NULL,
    id_type text NOT NULL,
    geometry_column text NOT NULL,
    given_srid integer,
    condition text
);
CALL mapaccord._describe('mapaccord.attachment', 'The users'' tables that layers are kept as copies of.', '{
    "layer_id": "The layer.",
    "table_name": "The table, qualified and quoted. Nothing here depends on it, so it can be dropped.",
    "followed_table": "The very table that was copied, which a dump carries by name. NULL once an edit was missed.",
    "original_oid": "Its OID when it was copied. After a restore it differs, and so may the column numbers.",
    "columns": "Each column''s type, type modifier and number, by name, when it was copied.",
    "id_type": "The type of its id column.",
    "geometry_column": "The name of its geometry column.",
    "given_srid": "The SRID that the user said its coordinates are in, whatever the table says.",
    "condition": "Which of its rows belong to the layer."}');

CREATE VIEW mapaccord.layers AS
SELECT l.id, l.name, l.features, l.geometry_type, l.crs_name AS crs, l.srid, l.scale, l.id_column,
       s.name AS source, l.lineage, l.operator, a.table_name AS attached_to, 'layer_' || l.name AS view_name,
       l.loaded_at
FROM mapaccord.layer l
LEFT JOIN mapaccord.layer s ON s.id = l.source_layer_id LEFT JOIN mapaccord.attachment a ON a.layer_id = l.id;
CALL mapaccord._describe('mapaccord.layers', 'One row a layer.', '{
    "id": "The key.",
    "name": "The layer''s name.",
    "features": "How many features it has.",
    "geometry_type": "The PostGIS type of its view.",
    "crs": "Its coordinate system''s code or name.",
    "srid": "The SRID of its view.",
    "scale": "The scale''s denominator, if known.",
    "id_column": "The attribute that holds the ids, or NULL if they are the file''s feature numbers.",
    "source": "The layer that it was derived from.",
    "lineage": "How its lineage was found: column, ids or geometry.",
    "operator": "The operation that computed it, or NULL if it was loaded or attached.",
    "attached_to": "The user''s table that it follows, if it was attached.",
    "view_name": "The view in this schema that shows its features.",
    "loaded_at": "When it was last loaded."}');

CREATE VIEW mapaccord.repaired AS
SELECT (l.id::bigint << 32) + f.fid AS id, l.name AS layer, f.id AS feature_id, f.flaw, f.repaired AS geom
FROM mapaccord.feature f JOIN mapaccord.layer l ON l.id = f.layer_id
WHERE f.flaw IS NOT NULL;
CALL mapaccord._describe('mapaccord.repaired', 'Features whose geometry is invalid, and is repaired for judging.', '{
    "id": "The key.",
    "layer": "The feature''s layer.",
    "feature_id": "The feature''s id.",
    "flaw": "What is wrong, and where.",
    "geom": "The shape that is judged. NULL if nothing could be made of it."}');

CREATE FUNCTION mapaccord._layer(id integer) RETURNS mapaccord.layer
LANGUAGE sql STABLE RETURN (SELECT l FROM mapaccord.layer l WHERE l.id = _layer.id);
COMMENT ON FUNCTION mapaccord._layer IS 'The layer with an id.';
