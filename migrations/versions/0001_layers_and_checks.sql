-- Revision 0001. Frozen: change sql/, and add a revision.

CREATE PROCEDURE mapaccord._describe(relation regclass, summary text, columns jsonb)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    entry record;
BEGIN
    EXECUTE format(
        'COMMENT ON %s %s IS %L',
        (SELECT CASE relkind WHEN 'v' THEN 'VIEW' ELSE 'TABLE' END FROM pg_class WHERE oid = relation),
        relation, summary);
    FOR entry IN SELECT * FROM jsonb_each_text(columns) LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', relation, entry.key, entry.value);
    END LOOP;
END $$;
COMMENT ON PROCEDURE mapaccord._describe IS 'Comments on a table or view, and on its columns.';

CREATE FUNCTION mapaccord._column_comments(relation regclass) RETURNS jsonb
LANGUAGE sql STABLE RETURN (
    SELECT jsonb_object_agg(attname, col_description(attrelid, attnum))
    FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped);
COMMENT ON FUNCTION mapaccord._column_comments IS 'The comments on a relation''s columns, for another to reuse.';

CALL mapaccord._describe('mapaccord.alembic_version', 'The revision of this schema.', '{
    "version_num": "The last migration that ran."}');
COMMENT ON SCHEMA mapaccord IS 'Layers, checks and verdicts kept by mapaccord. Read the views; the tables are internal.';

CREATE SEQUENCE mapaccord.revision;
COMMENT ON SEQUENCE mapaccord.revision IS 'Numbers every change to a layer.';

CREATE TABLE mapaccord.layer (
    id integer GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME mapaccord.id_of_layer) CONSTRAINT pk_layer PRIMARY KEY,
    name text NOT NULL CONSTRAINT unique_layer_name UNIQUE,
    storage text NOT NULL,
    crs text NOT NULL,
    crs_name text NOT NULL,
    srid integer NOT NULL,
    scale integer CHECK (scale > 0),
    geometry_type text NOT NULL,
    fields jsonb NOT NULL,
    features bigint NOT NULL,
    id_column text,
    source_layer_id integer REFERENCES mapaccord.layer,
    link_column text,
    lineage text,
    revision bigint NOT NULL DEFAULT nextval('mapaccord.revision'),
    loaded_at timestamptz NOT NULL DEFAULT now()
);
CALL mapaccord._describe('mapaccord.layer', 'The catalogue of layers.', '{
    "id": "The key.",
    "name": "The name that the user gave.",
    "storage": "The table in this schema that holds its features.",
    "crs": "The coordinate system, as WKT.",
    "crs_name": "The coordinate system''s code or name.",
    "srid": "Its SRID, or 0 if it has none and none could be registered.",
    "scale": "The scale''s denominator, if known.",
    "geometry_type": "The PostGIS type that fits all its features.",
    "fields": "The name and type of each attribute. The n-th is stored in the column a<n>.",
    "features": "How many features it has.",
    "id_column": "The attribute that holds the ids, or NULL if they are the file''s feature numbers.",
    "source_layer_id": "The layer that it was derived from.",
    "link_column": "The attribute, here or in the source layer, that holds the lineage.",
    "lineage": "How its lineage was found: column, ids or geometry.",
    "revision": "Grows whenever its features or its lineage change.",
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

CREATE VIEW mapaccord.layers AS
SELECT l.id, l.name, l.features, l.geometry_type, l.crs_name AS crs, l.srid, l.scale, l.id_column,
       s.name AS source, l.lineage, 'layer_' || l.name AS view_name, l.loaded_at
FROM mapaccord.layer l LEFT JOIN mapaccord.layer s ON s.id = l.source_layer_id;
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

CREATE FUNCTION mapaccord._combine(shapes geometry[]) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    kinds geometry[];
BEGIN
    -- Lines are collected, not united: a union would add rounded vertices where they cross.
    SELECT array_remove(ARRAY[
        ST_Union(part.geom) FILTER (WHERE ST_Dimension(part.geom) = 2),
        ST_Collect(part.geom) FILTER (WHERE ST_Dimension(part.geom) = 1),
        ST_Collect(part.geom) FILTER (WHERE ST_Dimension(part.geom) = 0)], NULL)
    INTO kinds
    FROM unnest(shapes) AS shape, ST_Dump(shape) AS part
    WHERE NOT ST_IsEmpty(part.geom);
    RETURN CASE WHEN cardinality(kinds) = 1 THEN kinds[1] ELSE ST_Collect(kinds) END;
END $$;
COMMENT ON FUNCTION mapaccord._combine IS 'Several valid shapes as one. NULL if all are empty.';

CREATE FUNCTION mapaccord._is_plain(geom geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_GeometryType(geom) IN (
    'ST_Point', 'ST_LineString', 'ST_Polygon', 'ST_MultiPoint', 'ST_MultiLineString', 'ST_MultiPolygon');
COMMENT ON FUNCTION mapaccord._is_plain IS 'Whether a geometry is straight-edged and of one dimension.';

CREATE FUNCTION mapaccord._flaw(geom geometry) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN nullif(
    ST_IsValidReason(CASE WHEN mapaccord._is_plain(geom) THEN geom ELSE ST_ForceSFS(geom) END), 'Valid Geometry');
COMMENT ON FUNCTION mapaccord._flaw IS 'Why a geometry is invalid, or NULL if it is valid.';

CREATE FUNCTION mapaccord._repair(geom geometry) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    parts geometry[] := ARRAY(SELECT part.geom FROM ST_Dump(ST_ForceSFS(ST_Force2D(geom))) AS part);
BEGIN
    -- The default method, linework, would cut out the ground that a polygon covers twice.
    RETURN coalesce(
        mapaccord._combine(ARRAY(SELECT ST_MakeValid(p, 'method=structure keepcollapsed=false') FROM unnest(parts) p)),
        mapaccord._combine(ARRAY(SELECT ST_MakeValid(p, 'method=structure keepcollapsed=true') FROM unnest(parts) p)));
END $$;
COMMENT ON FUNCTION mapaccord._repair IS 'Any geometry as a shape, with no loss of area.';

CREATE FUNCTION mapaccord._reproject(shape geometry, from_crs text, to_crs text, to_srid integer) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path FROM CURRENT AS $$
BEGIN
    IF ST_SRID(shape) <> 0 AND to_srid <> 0 THEN
        RETURN ST_Transform(shape, to_srid);
    END IF;
    RETURN ST_SetSRID(ST_Transform(shape, from_crs, to_crs), to_srid);
EXCEPTION WHEN internal_error THEN
    RAISE 'A feature at % cannot be taken from % into %: %.',
        ST_AsText(ST_Centroid(ST_Envelope(shape)), 3), split_part(from_crs, '"', 2), split_part(to_crs, '"', 2), SQLERRM
        USING ERRCODE = 'MA003',
              HINT = 'Check each layer''s coordinate system, or load only the part that is needed, with --where.';
END $$;
COMMENT ON FUNCTION mapaccord._reproject IS 'A geometry in another coordinate system, with or without an SRID.';

CREATE FUNCTION mapaccord._kept_valid(shape geometry) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN CASE WHEN ST_IsValid(shape, 0) THEN shape ELSE mapaccord._repair(shape) END;
END $$;
COMMENT ON FUNCTION mapaccord._kept_valid IS 'A shape, repaired if reprojecting made it invalid.';

CREATE FUNCTION mapaccord._typed_sql(geometry_type text, srid integer) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN format(
    '(%s::geometry(%s, %s))',
    format(
        CASE
            WHEN geometry_type LIKE '%ZM' THEN 'ST_Force4D(%s)'
            WHEN geometry_type LIKE '%Z' THEN 'ST_Force3DZ(%s)'
            WHEN geometry_type LIKE '%M' THEN 'ST_Force3DM(%s)'
            ELSE '%s'
        END,
        CASE WHEN geometry_type LIKE 'Multi%' THEN 'ST_Multi(geom)' ELSE 'geom' END),
    geometry_type, srid);
COMMENT ON FUNCTION mapaccord._typed_sql IS
    'The expression that gives a layer''s geometries one type. Its view shows it and its spatial index is built on it.';

CREATE FUNCTION mapaccord._shapes_sql(layer_id integer, frame_id integer) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    layer mapaccord.layer := (SELECT l FROM mapaccord.layer l WHERE l.id = layer_id);
    frame mapaccord.layer := (SELECT l FROM mapaccord.layer l WHERE l.id = frame_id);
    shape text := 'ST_Force2D(coalesce(repaired, geom))';
    box text := mapaccord._typed_sql(layer.geometry_type, layer.srid);
BEGIN
    IF layer.srid <> frame.srid OR layer.srid = 0 AND layer.crs <> frame.crs THEN
        shape := format(
            'mapaccord._kept_valid(mapaccord._reproject(%s, %L, %L, %s))', shape, layer.crs, frame.crs, frame.srid);
        box := shape;
    END IF;
    RETURN format(
        '(SELECT id, %s AS shape, %s AS box FROM mapaccord.%I WHERE geom IS NOT NULL)', shape, box, layer.storage);
END $$;
COMMENT ON FUNCTION mapaccord._shapes_sql IS
    'A subquery of a layer''s id, shape and box, in the coordinate system of the frame layer. Where that is its own, && on box uses an index.';
CREATE TABLE mapaccord.lineage (
    id bigint GENERATED ALWAYS AS IDENTITY,
    layer_id integer NOT NULL,
    derived_id text COLLATE "C" NOT NULL,
    source_id text COLLATE "C" NOT NULL,
    method text NOT NULL,
    score real,
    subject text COLLATE "C" NOT NULL,
    shared boolean NOT NULL DEFAULT false,
    -- The ids lead, so that the planner picks the right index even for a layer it has no statistics on.
    PRIMARY KEY (derived_id, layer_id, source_id)
);
CREATE INDEX ON mapaccord.lineage (subject, layer_id);
CALL mapaccord._describe('mapaccord.lineage',
    'Which source each derived feature stands for. Both have a geometry. Correct it with set_link.', '{
    "id": "A number that is unique in the table.",
    "layer_id": "The derived layer. No foreign key, for the speed of bulk writes.",
    "derived_id": "The derived feature.",
    "source_id": "The source feature.",
    "method": "How the link was found: column, ids, overlap, nearness or manual.",
    "score": "From 0 to 1, how well the geometry supports a link that was found from it.",
    "subject": "The lowest id among the sources that are judged as one with this source.",
    "shared": "Whether the derived feature is a line that is shared out among several areas."}');

CREATE TABLE mapaccord.lineage_correction (
    layer_id integer NOT NULL REFERENCES mapaccord.layer ON DELETE CASCADE,
    derived_id text COLLATE "C" NOT NULL,
    source_ids text[] NOT NULL,
    PRIMARY KEY (layer_id, derived_id)
);
CALL mapaccord._describe('mapaccord.lineage_correction', 'Links set by the user. They outlast a reload.', '{
    "layer_id": "The derived layer.",
    "derived_id": "The derived feature.",
    "source_ids": "All its sources. Empty if it has none."}');

CREATE PROCEDURE mapaccord._apply_corrections(layer mapaccord.layer)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM mapaccord.lineage k USING mapaccord.lineage_correction c
    WHERE k.layer_id = layer.id AND c.layer_id = layer.id AND c.derived_id = k.derived_id;
    EXECUTE format($sql$
        INSERT INTO mapaccord.lineage (layer_id, derived_id, source_id, method, subject)
        SELECT $1, d.id, s.id, 'manual', s.id
        FROM mapaccord.lineage_correction c JOIN %s d ON d.id = c.derived_id JOIN %s s ON s.id = ANY (c.source_ids)
        WHERE c.layer_id = $1
        $sql$,
        mapaccord._shapes_sql(layer.id, layer.id), mapaccord._shapes_sql(layer.source_layer_id, layer.source_layer_id))
    USING layer.id;
END $$;
COMMENT ON PROCEDURE mapaccord._apply_corrections IS 'Puts the user''s links in place of those that were found.';

CREATE PROCEDURE mapaccord._group_lineage(layer mapaccord.layer)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    UPDATE mapaccord.lineage SET subject = source_id, shared = false
    WHERE layer_id = layer.id AND (shared OR subject <> source_id);

    EXECUTE format($sql$
        CREATE TEMP TABLE mapaccord_joint AS
        SELECT k.derived_id, k.source_id, k.source_id AS subject,
               ST_Dimension(d.shape) = 1 AND bool_and(ST_Dimension(s.shape) = 2) OVER (PARTITION BY d.id) AS shared
        FROM (SELECT *, count(*) OVER (PARTITION BY derived_id) FROM mapaccord.lineage WHERE layer_id = $1) k
        JOIN %s d ON d.id = k.derived_id JOIN %s s ON s.id = k.source_id
        WHERE k.count > 1
        $sql$,
        mapaccord._shapes_sql(layer.id, layer.id), mapaccord._shapes_sql(layer.source_layer_id, layer.source_layer_id))
    USING layer.id;
    ANALYZE mapaccord_joint;

    -- The lowest id spreads through each group of sources that derived features tie together.
    LOOP
        UPDATE mapaccord_joint j SET subject = lowest.subject
        FROM (
            SELECT derived_id, source_id, least(
                min(subject) OVER (PARTITION BY derived_id), min(subject) OVER (PARTITION BY source_id)) AS subject
            FROM mapaccord_joint WHERE NOT shared) lowest
        WHERE (j.derived_id, j.source_id) = (lowest.derived_id, lowest.source_id) AND j.subject > lowest.subject;
        EXIT WHEN NOT FOUND;
    END LOOP;

    UPDATE mapaccord.lineage k SET shared = true FROM mapaccord_joint j
    WHERE k.layer_id = layer.id AND (k.derived_id, k.source_id) = (j.derived_id, j.source_id) AND j.shared;
    UPDATE mapaccord.lineage k SET subject = j.subject FROM mapaccord_joint j
    WHERE k.layer_id = layer.id AND k.subject = j.source_id AND j.subject <> j.source_id;
    DROP TABLE mapaccord_joint;
END $$;
COMMENT ON PROCEDURE mapaccord._group_lineage IS 'Works out which sources are judged as one, and which lines are shared out.';

CREATE FUNCTION mapaccord._finish_lineage(layer mapaccord.layer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    CALL mapaccord._apply_corrections(layer);
    CALL mapaccord._group_lineage(layer);
END $$;
COMMENT ON FUNCTION mapaccord._finish_lineage IS 'What follows every change to a layer''s links.';

CREATE PROCEDURE mapaccord._require_features(layer_id integer, ids text[])
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    missing text;
BEGIN
    EXECUTE format(
        'SELECT quote_nullable(w) FROM unnest($1) w WHERE NOT EXISTS (SELECT FROM %s f WHERE f.id = w)',
        mapaccord._shapes_sql(layer_id, layer_id))
    INTO missing USING ids;
    IF missing IS NOT NULL THEN
        RAISE 'The layer % has no feature with the id % and a geometry.',
            (SELECT name FROM mapaccord.layer WHERE id = layer_id), missing USING ERRCODE = 'MA002';
    END IF;
END $$;
COMMENT ON PROCEDURE mapaccord._require_features IS 'Refuses ids that name no feature with a geometry.';

CREATE FUNCTION mapaccord.set_link(layer text, derived_id text, source_ids text[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    derived mapaccord.layer;
BEGIN
    UPDATE mapaccord.layer l SET revision = DEFAULT
    WHERE l.name = set_link.layer AND l.source_layer_id IS NOT NULL RETURNING * INTO derived;
    IF NOT FOUND THEN
        RAISE 'There is no derived layer named %.', quote_nullable(layer) USING ERRCODE = 'MA002',
            HINT = (SELECT 'The derived layers are: ' || coalesce(string_agg(name, ', ' ORDER BY name), 'none') || '.'
                    FROM mapaccord.layer WHERE source_layer_id IS NOT NULL);
    END IF;
    CALL mapaccord._require_features(derived.id, ARRAY[derived_id]);
    CALL mapaccord._require_features(derived.source_layer_id, source_ids);

    INSERT INTO mapaccord.lineage_correction VALUES (derived.id, derived_id, coalesce(source_ids, '{}'))
    ON CONFLICT ON CONSTRAINT lineage_correction_pkey DO UPDATE SET source_ids = excluded.source_ids;
    PERFORM mapaccord._finish_lineage(derived);
END $$;
COMMENT ON FUNCTION mapaccord.set_link IS
    'Says which sources a derived feature stands for, in place of what was found. An empty array unlinks it.';

CREATE VIEW mapaccord.links AS
SELECT k.id, l.name AS layer, k.derived_id, s.name AS source_layer, k.source_id, k.method, k.score
FROM mapaccord.lineage k
JOIN mapaccord.layer l ON l.id = k.layer_id JOIN mapaccord.layer s ON s.id = l.source_layer_id;
CALL mapaccord._describe('mapaccord.links', 'Which source each derived feature stands for. Correct it with set_link.', '{
    "id": "The key.",
    "layer": "The derived layer.",
    "derived_id": "The derived feature.",
    "source_layer": "The source layer.",
    "source_id": "The source feature.",
    "method": "How the link was found: column, ids, overlap, nearness or manual.",
    "score": "From 0 to 1, how well the geometry supports a link that was found from it."}');

CREATE VIEW mapaccord.unlinked AS
SELECT (l.id::bigint << 32) + f.fid AS id, l.name AS layer, f.id AS feature_id, f.geom
FROM mapaccord.derived_feature f JOIN mapaccord.layer l ON l.id = f.layer_id
WHERE NOT EXISTS (SELECT FROM mapaccord.lineage k WHERE k.layer_id = f.layer_id AND k.derived_id = f.id);
CALL mapaccord._describe('mapaccord.unlinked', 'Derived features that have no source, and so no verdicts.', '{
    "id": "The key.",
    "layer": "The derived layer.",
    "feature_id": "The derived feature.",
    "geom": "Its geometry."}');

CREATE VIEW mapaccord.omitted AS
SELECT (l.id::bigint << 32) + f.fid AS id, l.name AS layer, s.name AS source_layer, f.id AS feature_id, f.geom
FROM mapaccord.layer l JOIN mapaccord.layer s ON s.id = l.source_layer_id JOIN mapaccord.feature f ON f.layer_id = s.id
WHERE NOT EXISTS (SELECT FROM mapaccord.lineage k WHERE k.layer_id = l.id AND k.source_id = f.id);
CALL mapaccord._describe('mapaccord.omitted', 'Source features that a derived layer has nothing for, and so no verdicts.', '{
    "id": "The key.",
    "layer": "The derived layer that leaves it out.",
    "source_layer": "The source layer.",
    "feature_id": "The source feature.",
    "geom": "Its geometry."}');

CREATE FUNCTION mapaccord._share_out(line geometry, areas geometry[]) RETURNS TABLE (area bigint, share geometry)
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
BEGIN ATOMIC
    WITH owner AS (SELECT * FROM unnest(areas) WITH ORDINALITY AS owner (shape, number)),
    edge AS (SELECT ST_CollectionExtract(ST_Collect(ST_Boundary(ST_CollectionExtract(shape, 3))), 2) AS lines FROM owner),
    -- Off the edges and along them: together the whole line, cut at the same points for every area.
    piece AS (
        SELECT row_number() OVER () AS number, part.geom
        FROM edge, unnest(ARRAY[ST_Difference(line, edge.lines), ST_Intersection(line, edge.lines)]) AS cut,
             ST_Dump(cut) AS part
        WHERE ST_Length(part.geom) > 0),
    ranked AS (
        SELECT owner.number AS area, piece.geom, gap,
               row_number() OVER (PARTITION BY piece.number ORDER BY gap, owner.number) = 1 AS nearest
        FROM piece, owner, ST_Distance(ST_LineInterpolatePoint(piece.geom, 0.5), owner.shape) AS gap)
    -- An area that is nearest to no piece still gets one, or it would drop out of the check.
    SELECT area, coalesce(ST_LineMerge(ST_Collect(geom) FILTER (WHERE nearest)), (array_agg(geom ORDER BY gap))[1])
    FROM ranked GROUP BY area;
END;
COMMENT ON FUNCTION mapaccord._share_out IS
    'Cuts a line where it enters or leaves the areas, and gives each piece to the nearest of them.';

CREATE FUNCTION mapaccord._subjects(layer_id integer, frame_id integer, keys text[])
RETURNS TABLE (key text, parts text[], derived_ids text[], source geometry, derived geometry)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY EXECUTE format($sql$
        WITH link AS MATERIALIZED (
            SELECT * FROM mapaccord.lineage WHERE layer_id = %1$s AND ($1::text[] IS NULL OR subject = ANY ($1))),
        piece AS (
            SELECT k.subject, d.id, d.shape
            FROM (SELECT DISTINCT subject, derived_id FROM link WHERE NOT shared) k JOIN %2$s d ON d.id = k.derived_id
            UNION ALL
            SELECT owners.subjects[share.area], d.id, share.share
            FROM %2$s d, LATERAL (
                SELECT array_agg(k.subject ORDER BY s.id) AS subjects, array_agg(s.shape ORDER BY s.id) AS shapes
                FROM mapaccord.lineage k JOIN %3$s s ON s.id = k.source_id
                WHERE k.derived_id = d.id AND k.layer_id = %1$s) owners,
                mapaccord._share_out(d.shape, owners.shapes) share
            WHERE d.id IN (SELECT derived_id FROM link WHERE shared)),
        derived AS (
            SELECT subject, array_agg(DISTINCT id) AS ids, array_agg(shape ORDER BY id) AS shapes FROM piece GROUP BY 1),
        source AS (
            SELECT k.subject, array_agg(s.id ORDER BY s.id) AS ids, array_agg(s.shape ORDER BY s.id) AS shapes
            FROM (SELECT DISTINCT subject, source_id FROM link) k JOIN %3$s s ON s.id = k.source_id GROUP BY 1)
        SELECT subject AS key, CASE WHEN cardinality(s.ids) > 1 THEN s.ids END AS parts, d.ids AS derived_ids,
               CASE WHEN cardinality(s.shapes) = 1 THEN s.shapes[1] ELSE mapaccord._combine(s.shapes) END AS source,
               CASE WHEN cardinality(d.shapes) = 1 THEN d.shapes[1] ELSE mapaccord._combine(d.shapes) END AS derived
        FROM source s JOIN derived d USING (subject)
        $sql$,
        layer_id,
        mapaccord._shapes_sql(layer_id, frame_id),
        mapaccord._shapes_sql((SELECT l.source_layer_id FROM mapaccord.layer l WHERE l.id = layer_id), frame_id))
    USING keys;
END $$;
COMMENT ON FUNCTION mapaccord._subjects IS
    'A derived layer''s subjects with the given keys, or all for NULL, in the coordinate system of the frame layer.';
CREATE FUNCTION mapaccord._bits(matrix text) RETURNS bit(9)
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN translate(matrix, 'F012', '0111')::bit(9);
COMMENT ON FUNCTION mapaccord._bits IS 'The nine bits of a DE-9IM matrix.';

CREATE FUNCTION mapaccord._transpose(matrix text) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN substr(matrix, 1, 1) || substr(matrix, 4, 1) || substr(matrix, 7, 1)
    || substr(matrix, 2, 1) || substr(matrix, 5, 1) || substr(matrix, 8, 1)
    || substr(matrix, 3, 1) || substr(matrix, 6, 1) || substr(matrix, 9, 1);
COMMENT ON FUNCTION mapaccord._transpose IS 'The matrix of the same pair, taken the other way round.';

CREATE FUNCTION mapaccord._reach(bits bit(9)) RETURNS bit(3)
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN (bits | (bits << 3))::bit(3);
COMMENT ON FUNCTION mapaccord._reach IS 'Whether the first shape reaches the second''s interior, boundary and exterior.';

CREATE FUNCTION mapaccord._relation_name(matrix text) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN matrix LIKE 'FF_FF____' THEN 'disjoint'
    WHEN matrix LIKE '__F__FFF_' THEN 'equal'
    -- A 2 in a shape's interior row or column says that it is an area.
    WHEN matrix LIKE '_FF_FF2__' THEN 'inside'
    WHEN matrix LIKE '__2FF_FF_' THEN 'contains'
    WHEN matrix LIKE '__F__F___' THEN 'covered_by'
    WHEN matrix LIKE '______FF_' THEN 'covers'
    WHEN matrix LIKE 'F_2______' OR matrix LIKE 'F_____2__' THEN 'meet'
    WHEN matrix IS NOT NULL THEN 'overlap'
END;
COMMENT ON FUNCTION mapaccord._relation_name IS 'Which of the eight names a DE-9IM matrix has.';

CREATE VIEW mapaccord._area_relation (position, name, bits, words) AS VALUES
    (1, 'disjoint', B'001001111', 'lies apart from'),
    (2, 'contains', B'111001001', 'contains'),
    (3, 'inside', B'100100111', 'lies inside'),
    (4, 'equal', B'100010001', 'coincides with'),
    (5, 'meet', B'001011111', 'touches'),
    (6, 'covers', B'111011001', 'covers'),
    (7, 'covered_by', B'100110111', 'is covered by'),
    (8, 'overlap', B'111111111', 'overlaps');
CALL mapaccord._describe('mapaccord._area_relation', 'The eight names, with their bits between simple areas.', '{
    "position": "Its place in tables.", "name": "The name.", "bits": "The nine bits.", "words": "Plain words for it."}');

CREATE VIEW mapaccord._line_relation (position, bits, words) AS VALUES
    (1, B'001001111', 'lies apart from'),
    (2, B'001010111', 'runs outside with both ends on the edge of'),
    (3, B'001011111', 'comes from outside to end on the edge of'),
    (4, B'010010111', 'runs along the edge of'),
    (5, B'011001111', 'grazes the outside of'),
    (6, B'011010111', 'starts on, grazes and ends on the outside of'),
    (7, B'011011111', 'grazes and ends on the outside of'),
    (8, B'100010111', 'runs from edge to edge of'),
    (9, B'100100111', 'lies inside'),
    (10, B'100110111', 'runs inward from the edge of'),
    (11, B'110010111', 'starts on, grazes and ends on the inner edge of'),
    (12, B'110100111', 'grazes the inner edge of'),
    (13, B'110110111', 'grazes and ends on the inner edge of'),
    (14, B'111001111', 'passes through'),
    (15, B'111010111', 'runs in and out between two points on the edge of'),
    (16, B'111011111', 'passes through and ends on the edge of'),
    (17, B'111100111', 'leaves and re-enters'),
    (18, B'111101111', 'runs into'),
    (19, B'111110111', 'leaves and comes back to the edge of');
CALL mapaccord._describe('mapaccord._line_relation', 'The 19 relations of a simple line to a simple area.', '{
    "position": "The R number.", "bits": "The nine bits.", "words": "Plain words for it."}');

CREATE FUNCTION mapaccord._r_number(matrix text) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN 'R' || array_position(
    ARRAY(SELECT bits FROM mapaccord._line_relation ORDER BY position),
    mapaccord._bits(CASE WHEN matrix LIKE '__2______' THEN mapaccord._transpose(matrix) ELSE matrix END));
COMMENT ON FUNCTION mapaccord._r_number IS 'R1 to R19 for a line and an area, in either order. NULL if it is none of them.';

CREATE FUNCTION mapaccord._words(matrix text) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(
    (SELECT words FROM mapaccord._line_relation
     WHERE bits = mapaccord._bits(matrix) AND matrix LIKE '______2__' AND substr(matrix, 1, 3) NOT LIKE '%2%'
       AND substr(matrix, 1, 3) LIKE '%1%'),
    -- Lines that touch are named overlap, which would mislead in a sentence.
    CASE WHEN mapaccord._relation_name(matrix) = 'overlap' THEN
        CASE left(matrix, 1) WHEN 'F' THEN 'touches' WHEN '0' THEN 'crosses' END
    END,
    (SELECT words FROM mapaccord._area_relation WHERE name = mapaccord._relation_name(matrix)));
COMMENT ON FUNCTION mapaccord._words IS 'A relation as words that fit between the names of two features.';

CREATE VIEW mapaccord.rules AS
SELECT (a.position - 1) * 19 + l.position AS id, a.name AS source_relation, a.bits::text AS source_bits,
       'R' || l.position AS derived_relation, l.bits::text AS derived_bits, l.words AS derived_words,
       a.bits::bit(6) = l.bits::bit(6) AS by_comparison,
       distance = min(distance) OVER (PARTITION BY a.name) AS by_distance,
       same_reach AS by_union, same_reach AS by_hybrid, distance,
       CASE WHEN same_reach THEN 'consistent' WHEN gained THEN 'conflict' ELSE 'weakened' END AS finding
FROM mapaccord._area_relation a, mapaccord._line_relation l, LATERAL (
    SELECT bit_count(a.bits # l.bits)::integer AS distance,
           mapaccord._reach(a.bits) = mapaccord._reach(l.bits) AS same_reach,
           (mapaccord._reach(l.bits) & ~mapaccord._reach(a.bits)) <> B'000' AS gained) facts;
CALL mapaccord._describe('mapaccord.rules', 'The 8 x 19 rule table for an area collapsed to a line, against an area.', '{
    "id": "The key.",
    "source_relation": "The relation of the two areas.",
    "source_bits": "Its nine bits.",
    "derived_relation": "The relation of the line to the area, R1 to R19.",
    "derived_bits": "Its nine bits.",
    "derived_words": "Plain words for it.",
    "by_comparison": "Whether the first six bits are the same.",
    "by_distance": "Whether no other of the 19 is nearer to the source.",
    "by_union": "Whether the line has the reach of its source.",
    "by_hybrid": "The same as by_union. Hybrid then ranks by distance.",
    "distance": "How many of the nine bits differ.",
    "finding": "The finding under the hybrid method."}');
CREATE TABLE mapaccord.consistency_check (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL UNIQUE,
    layer_id integer NOT NULL REFERENCES mapaccord.layer,
    method text NOT NULL CHECK (method IN ('comparison', 'distance', 'union', 'hybrid')),
    tolerance double precision NOT NULL CHECK (tolerance >= 0),
    srid integer NOT NULL,
    revision bigint,
    judged_at timestamptz
);
CALL mapaccord._describe('mapaccord.consistency_check', 'The catalogue of checks.', '{
    "id": "The key.",
    "name": "The name that the user gave.",
    "layer_id": "The derived layer that is checked.",
    "method": "The method that decides the findings.",
    "tolerance": "In metres on the ground.",
    "srid": "The SRID of its verdicts, which is that of the layer''s source.",
    "revision": "The highest revision among its layers when it was judged.",
    "judged_at": "When it was last judged."}');

CREATE TABLE mapaccord.neighbour (
    check_id integer NOT NULL REFERENCES mapaccord.consistency_check ON DELETE CASCADE,
    position smallint NOT NULL,
    layer_id integer NOT NULL REFERENCES mapaccord.layer,
    derived_layer_id integer REFERENCES mapaccord.layer,
    PRIMARY KEY (check_id, position)
);
CALL mapaccord._describe('mapaccord.neighbour', 'What each check''s layer is checked against.', '{
    "check_id": "The check.",
    "position": "The order in which the neighbours were given.",
    "layer_id": "The neighbour at the source''s scale.",
    "derived_layer_id": "Its derived form, if it was generalised too."}');

CREATE TABLE mapaccord.verdict (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    check_id integer NOT NULL,
    neighbour smallint NOT NULL,
    subject text COLLATE "C" NOT NULL,
    other_subject text COLLATE "C" NOT NULL,
    parts text[],
    other_parts text[],
    source_matrix text NOT NULL,
    derived_matrix text NOT NULL,
    rule text NOT NULL,
    swapped boolean NOT NULL,
    by_comparison boolean,
    by_distance boolean,
    by_union boolean,
    distance smallint,
    gained boolean NOT NULL,
    finding text NOT NULL,
    cause text,
    size real,
    geom geometry(Point)
);
CREATE INDEX ON mapaccord.verdict (check_id);
CREATE INDEX ON mapaccord.verdict USING gist (geom) WHERE geom IS NOT NULL;
CALL mapaccord._describe('mapaccord.verdict', 'One row for each pair that is in contact before or after.', '{
    "id": "The key.",
    "check_id": "The check. No foreign key, for the speed of bulk writes.",
    "neighbour": "The position of the other feature''s layer among the check''s neighbours.",
    "subject": "The source feature, or the lowest id among several that became one.",
    "other_subject": "The same for the other feature.",
    "parts": "All the sources, where several became one.",
    "other_parts": "The same for the other feature.",
    "source_matrix": "The DE-9IM matrix before.",
    "derived_matrix": "The DE-9IM matrix after.",
    "rule": "The case that applied.",
    "swapped": "Whether the verdict is about what the other feature did.",
    "by_comparison": "Whether the comparison method accepts it.",
    "by_distance": "Whether the distance method accepts it.",
    "by_union": "Whether the union method accepts it.",
    "distance": "How many of the nine bits differ.",
    "gained": "Whether a rejection would be a conflict.",
    "finding": "consistent, weakened or conflict.",
    "cause": "What changed, for a finding that is not consistent.",
    "size": "The extent of the trouble, in metres.",
    "geom": "A point on the trouble."}');

CREATE FUNCTION mapaccord._layers_of(check_id integer) RETURNS SETOF mapaccord.layer
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM mapaccord.layer WHERE id IN (
        SELECT unnest(ARRAY[l.id, l.source_layer_id, n.layer_id, n.derived_layer_id])
        FROM mapaccord.consistency_check c
        JOIN mapaccord.layer l ON l.id = c.layer_id JOIN mapaccord.neighbour n ON n.check_id = c.id
        WHERE c.id = _layers_of.check_id);
END;
COMMENT ON FUNCTION mapaccord._layers_of IS 'Every layer that a check reads.';

CREATE VIEW mapaccord.checks AS
SELECT c.id, c.name, l.name AS layer, s.name AS source_layer,
       ARRAY(
           SELECT concat_ws(':', b.name, d.name)
           FROM mapaccord.neighbour n
           JOIN mapaccord.layer b ON b.id = n.layer_id LEFT JOIN mapaccord.layer d ON d.id = n.derived_layer_id
           WHERE n.check_id = c.id ORDER BY n.position) AS against,
       c.method, c.tolerance, c.judged_at,
       c.revision IS DISTINCT FROM (SELECT max(revision) FROM mapaccord._layers_of(c.id)) AS stale,
       'check_' || c.name AS view_name
FROM mapaccord.consistency_check c
JOIN mapaccord.layer l ON l.id = c.layer_id LEFT JOIN mapaccord.layer s ON s.id = l.source_layer_id;
CALL mapaccord._describe('mapaccord.checks', 'One row a check.', '{
    "id": "The key.",
    "name": "The check''s name.",
    "layer": "The derived layer that is checked.",
    "source_layer": "The layer that it was derived from.",
    "against": "The neighbours, each as LAYER or LAYER:DERIVED.",
    "method": "The method that decides the findings.",
    "tolerance": "In metres on the ground.",
    "judged_at": "When it was last judged.",
    "stale": "Whether one of its layers has changed since.",
    "view_name": "The view in this schema that shows its verdicts, typed for QGIS."}');
CREATE FUNCTION mapaccord._reason(feature text, other text, source_matrix text, derived_matrix text, cause text)
RETURNS text LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    before text := mapaccord._words(source_matrix);
    after text := mapaccord._words(derived_matrix);
    change text := CASE cause
        WHEN 'gained interior' THEN 'contact with the inside is new'
        WHEN 'gained boundary' THEN 'contact with the boundary is new'
        WHEN 'gained exterior' THEN 'the part outside is new'
        WHEN 'gained contact' THEN 'the contact is new'
        WHEN 'lost interior' THEN 'contact with the inside is lost'
        WHEN 'lost boundary' THEN 'contact with the boundary is lost'
        WHEN 'lost exterior' THEN 'the part outside is lost'
        WHEN 'lost contact' THEN 'the contact is lost'
        WHEN 'changed contact' THEN 'the contact is of another kind'
    END;
BEGIN
    IF before = after THEN
        RETURN format('%s still %s %s%s.', feature, after, other, ', but ' || change);
    END IF;
    RETURN format('%s now %s %s, whereas the source %s it%s.', feature, after, other, before, ': ' || change);
END $$;
COMMENT ON FUNCTION mapaccord._reason IS 'A verdict as a sentence.';

CREATE VIEW mapaccord.verdicts AS
SELECT v.id, c.name AS check_name, l.name AS layer, ids.source_id,
       ARRAY(SELECT DISTINCT k.derived_id FROM mapaccord.lineage k
             WHERE k.subject = v.subject AND k.layer_id = l.id ORDER BY 1) AS derived_ids,
       o.name AS other_layer, ids.other_id, v.source_matrix, v.derived_matrix,
       mapaccord._relation_name(v.source_matrix) AS source_relation,
       coalesce(
           CASE WHEN v.distance IS NOT NULL THEN mapaccord._r_number(v.derived_matrix) END,
           mapaccord._relation_name(v.derived_matrix)) AS derived_relation,
       mapaccord._relation_name(v.derived_matrix) AS derived_name,
       v.rule, v.by_comparison, v.by_distance, v.by_union, v.by_union AS by_hybrid, v.distance, v.finding,
       mapaccord._reason(
           CASE WHEN v.swapped THEN label.other ELSE label.feature END,
           CASE WHEN v.swapped THEN label.feature ELSE label.other END,
           told.source_matrix, told.derived_matrix, v.cause) AS reason,
       v.size, v.geom
FROM mapaccord.verdict v
JOIN mapaccord.consistency_check c ON c.id = v.check_id
JOIN mapaccord.layer l ON l.id = c.layer_id
LEFT JOIN mapaccord.layer s ON s.id = l.source_layer_id
JOIN mapaccord.neighbour n ON (n.check_id, n.position) = (v.check_id, v.neighbour)
JOIN mapaccord.layer b ON b.id = n.layer_id
JOIN mapaccord.layer o ON o.id = coalesce(n.derived_layer_id, n.layer_id),
LATERAL (
    SELECT coalesce(array_to_string(v.parts, ',') COLLATE "C", v.subject) AS source_id,
           coalesce(array_to_string(v.other_parts, ',') COLLATE "C", v.other_subject) AS other_id) ids,
LATERAL (
    SELECT concat(s.name, ' ', v.subject, ' (with ' || cardinality(v.parts) - 1 || ' more)') AS feature,
           concat(b.name, ' ', v.other_subject, ' (with ' || cardinality(v.other_parts) - 1 || ' more)') AS other) label,
LATERAL (
    SELECT CASE WHEN v.swapped THEN mapaccord._transpose(v.source_matrix) ELSE v.source_matrix END AS source_matrix,
           CASE WHEN v.swapped THEN mapaccord._transpose(v.derived_matrix) ELSE v.derived_matrix END AS derived_matrix) told;
CALL mapaccord._describe('mapaccord.verdicts', 'One row for each pair that is in contact before or after generalisation.', '{
    "id": "The key. It changes when the pair is judged again.",
    "check_name": "The check.",
    "layer": "The derived layer that was checked.",
    "source_id": "The source feature''s id. Where several became one, their ids joined by commas.",
    "derived_ids": "The ids of the features derived from it.",
    "other_layer": "The neighbour''s layer, or its derived layer if it was generalised too.",
    "other_id": "The neighbour''s id, at the source''s scale.",
    "source_matrix": "The DE-9IM matrix of feature and neighbour, before.",
    "derived_matrix": "The DE-9IM matrix of feature and neighbour, after.",
    "source_relation": "The name of the relation before.",
    "derived_relation": "R1 to R19 where an area became a line with one of those relations to an area, else the name of the relation after.",
    "derived_name": "The name of the relation after, also where it has an R number.",
    "rule": "The case that applied: collapsed_to_line, collapsed_to_point, no_area_left, same_dimension, aggregated or enlarged.",
    "by_comparison": "Whether the comparison method accepts it. NULL unless the rule is collapsed_to_line.",
    "by_distance": "Whether the distance method accepts it. NULL likewise.",
    "by_union": "Whether the union method accepts it. NULL likewise.",
    "by_hybrid": "The same as by_union. Hybrid then ranks by distance.",
    "distance": "How many of the nine bits differ. NULL likewise.",
    "finding": "consistent, weakened or conflict.",
    "reason": "The verdict as a sentence.",
    "size": "The extent of the trouble in metres. NULL if consistent.",
    "geom": "A point on the trouble, in the coordinate system of the layer''s source. NULL if consistent."}');

CREATE VIEW mapaccord.summary AS
SELECT c.id * 4 + m.position AS id, c.name AS check_name, m.method, m.method = c.method AS chosen, totals.*
FROM mapaccord.consistency_check c,
     (VALUES (0, 'comparison'), (1, 'distance'), (2, 'union'), (3, 'hybrid')) m (position, method),
LATERAL (
    SELECT count(*) AS pairs, count(*) FILTER (WHERE accepted) AS consistent,
           count(*) FILTER (WHERE NOT accepted AND NOT v.gained) AS weakened,
           count(*) FILTER (WHERE NOT accepted AND v.gained) AS conflict,
           count(v.distance) AS collapsed_to_line
    FROM mapaccord.verdict v, LATERAL (
        SELECT coalesce(
            CASE m.method WHEN 'comparison' THEN v.by_comparison WHEN 'distance' THEN v.by_distance ELSE v.by_union END,
            v.finding = 'consistent') AS accepted) outcome
    WHERE v.check_id = c.id) totals;
CALL mapaccord._describe('mapaccord.summary', 'The findings of each check, as each of the four methods would have them.', '{
    "id": "The key.",
    "check_name": "The check.",
    "method": "comparison, distance, union or hybrid.",
    "chosen": "Whether this is the check''s own method.",
    "pairs": "All pairs.",
    "consistent": "The pairs that it accepts.",
    "weakened": "The pairs that it rejects, where no reach was gained.",
    "conflict": "The pairs that it rejects, where reach was gained.",
    "collapsed_to_line": "The pairs that the methods apply to. All others count the same under each."}');

CREATE VIEW mapaccord.relation_counts AS
SELECT min(id) AS id, check_name, source_relation, derived_relation, count(*) AS pairs,
       count(*) FILTER (WHERE finding = 'consistent') AS consistent,
       count(*) FILTER (WHERE finding = 'weakened') AS weakened,
       count(*) FILTER (WHERE finding = 'conflict') AS conflict
FROM mapaccord.verdicts GROUP BY check_name, source_relation, derived_relation;
CALL mapaccord._describe('mapaccord.relation_counts', 'How often each relation turned into each other one.', '{
    "id": "The key.",
    "check_name": "The check.",
    "source_relation": "The relation before.",
    "derived_relation": "The relation after.",
    "pairs": "How many pairs went that way.",
    "consistent": "How many of them are consistent.",
    "weakened": "How many are weakened.",
    "conflict": "How many are conflicts."}');

CREATE PROCEDURE mapaccord._create_check_view(name text, srid integer)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    view_name text := format('mapaccord.%I', 'check_' || name);
BEGIN
    EXECUTE format(
        'CREATE VIEW %s AS SELECT %s FROM mapaccord.verdicts WHERE check_name = %L',
        view_name,
        (SELECT string_agg(
            CASE attname WHEN 'geom' THEN format('geom::geometry(Point, %s)', srid) ELSE quote_ident(attname) END,
            ', ' ORDER BY attnum)
         FROM pg_attribute WHERE attrelid = 'mapaccord.verdicts'::regclass),
        name);
    CALL mapaccord._describe(
        view_name::regclass, format('The verdicts of the check %s.', name),
        mapaccord._column_comments('mapaccord.verdicts'));
END $$;
COMMENT ON PROCEDURE mapaccord._create_check_view IS 'Makes the view of one check''s verdicts, typed with its SRID.';
