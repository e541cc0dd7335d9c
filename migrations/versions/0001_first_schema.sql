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
COMMENT ON SCHEMA mapaccord IS
    'Layers, checks and verdicts kept by mapaccord. Read the views; the tables are internal.';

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

CREATE FUNCTION mapaccord._it_has(names text[]) RETURNS text
LANGUAGE sql STABLE RETURN 'It has: ' || coalesce(nullif(array_to_string(names, ', '), ''), 'none') || '.';
COMMENT ON FUNCTION mapaccord._it_has IS 'The hint that lists what does exist.';

CREATE FUNCTION mapaccord._layer_named(wanted text) RETURNS mapaccord.layer
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    named constant mapaccord.layer := (SELECT l FROM mapaccord.layer l WHERE name = wanted);
BEGIN
    IF named.id IS NULL THEN
        RAISE 'The database has no layer named %.', quote_nullable(wanted)
            USING ERRCODE = 'MA002', HINT = mapaccord._it_has(ARRAY(SELECT name FROM mapaccord.layer ORDER BY name));
    END IF;
    RETURN named;
END $$;
COMMENT ON FUNCTION mapaccord._layer_named IS 'The layer with a name, or an error that lists the layers.';

CREATE FUNCTION mapaccord._name_lock(name text) RETURNS bigint
LANGUAGE sql IMMUTABLE RETURN hashtextextended('mapaccord name ' || name, 0);
COMMENT ON FUNCTION mapaccord._name_lock IS 'The advisory lock on a name. It is taken before any lock on a layer.';

CREATE FUNCTION mapaccord._claim_name(wanted text, kind text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    -- PostgreSQL's 63 bytes, less the prefix of the view's name.
    IF (octet_length(wanted) BETWEEN 1 AND 57 AND wanted !~ '[:[:cntrl:]]|^\s|\s$') IS NOT TRUE THEN
        RAISE '% cannot be a name.', quote_nullable(wanted) USING ERRCODE = 'MA001',
            HINT = 'Expected 1 to 57 bytes, with no colon, no control character and no space at either end.';
    END IF;
    PERFORM pg_advisory_xact_lock(mapaccord._name_lock(wanted));
    IF kind = 'check' AND EXISTS (SELECT FROM mapaccord.layer WHERE name = wanted) THEN
        RAISE '% is the name of a layer. Give the check another.', wanted USING ERRCODE = 'MA001';
    ELSIF kind = 'layer' AND EXISTS (SELECT FROM mapaccord.consistency_check WHERE name = wanted) THEN
        RAISE '% is the name of a check. Give the layer another, or drop the check.', wanted USING ERRCODE = 'MA001';
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._claim_name IS
    'Refuses a name that a layer or a check cannot have, and waits for any other transaction that writes under it.';

CREATE TABLE mapaccord.job (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL UNIQUE,
    fingerprint text NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now()
);
CALL mapaccord._describe('mapaccord.job', 'Runs on a scheduler that are under way, or were interrupted.', '{
    "id": "The key. The working tables are named _job_ID_ and then their role.",
    "name": "The layer or check that it makes.",
    "fingerprint": "A hash of its settings and the state of its inputs. It resumes only if they are the same.",
    "started_at": "When it first started."}');

CREATE TABLE mapaccord.job_step (
    job_id bigint NOT NULL REFERENCES mapaccord.job ON DELETE CASCADE,
    stage text NOT NULL,
    tile integer NOT NULL,
    PRIMARY KEY (job_id, stage, tile)
);
CALL mapaccord._describe('mapaccord.job_step', 'What is done. A row is committed together with its step''s work.', '{
    "job_id": "The job.", "stage": "The kind of work.", "tile": "The tile, or 0 for a stage that has none."}');

CREATE FUNCTION mapaccord._drop_working_tables() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM mapaccord._drop_relation('TABLE', name) FROM unnest(ARRAY(
        SELECT tablename::text FROM pg_tables
        WHERE schemaname = 'mapaccord' AND starts_with(tablename, format('_job_%s_', OLD.id)))) name;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION mapaccord._drop_working_tables IS 'Drops the tables of a job that is finished or given up.';
CREATE TRIGGER working_tables AFTER DELETE ON mapaccord.job
FOR EACH ROW EXECUTE FUNCTION mapaccord._drop_working_tables();

CREATE FUNCTION mapaccord._combine(shapes geometry[]) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    areas geometry;
    lines geometry;
    points geometry;
    kinds geometry[];
BEGIN
    -- Lines are collected, not united: a union would add rounded vertices where they cross.
    SELECT ST_Union(part.geom) FILTER (WHERE ST_Dimension(part.geom) = 2),
           ST_Collect(part.geom) FILTER (WHERE ST_Dimension(part.geom) = 1),
           ST_Collect(part.geom) FILTER (WHERE ST_Dimension(part.geom) = 0)
    INTO areas, lines, points
    FROM unnest(shapes) AS shape, ST_Dump(shape) AS part WHERE NOT ST_IsEmpty(part.geom);
    -- Each spot belongs to the part of the highest dimension alone.
    points := coalesce(ST_Difference(points, lines), points);
    kinds := ARRAY(
        SELECT kind FROM unnest(ARRAY[
            areas, coalesce(ST_Difference(lines, areas), lines), coalesce(ST_Difference(points, areas), points)]) kind
        WHERE NOT ST_IsEmpty(kind));
    RETURN CASE WHEN cardinality(kinds) = 1 THEN kinds[1] ELSE ST_Collect(kinds) END;
END $$;
COMMENT ON FUNCTION mapaccord._combine IS 'Several valid shapes as one. NULL if all are empty.';

CREATE FUNCTION mapaccord._is_plain(geom geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_GeometryType(geom) IN (
    'ST_Point', 'ST_LineString', 'ST_Polygon', 'ST_MultiPoint', 'ST_MultiLineString', 'ST_MultiPolygon');
COMMENT ON FUNCTION mapaccord._is_plain IS 'Whether a geometry is straight-edged and of one dimension.';

CREATE FUNCTION mapaccord._is_volume(geom geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN ST_GeometryType(geom) IN ('ST_PolyhedralSurface', 'ST_Tin') THEN ST_Zmflag(geom) >= 2 AND NOT ST_IsEmpty(geom)
    WHEN ST_GeometryType(geom) = 'ST_GeometryCollection' THEN ST_Dimension(geom) = 3
    ELSE false
END;
COMMENT ON FUNCTION mapaccord._is_volume IS 'Whether a geometry is given as a volume. It may still prove to be open.';

CREATE FUNCTION mapaccord._flaw(geom geometry) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN nullif(CASE
    WHEN mapaccord._is_plain(geom) THEN ST_IsValidReason(geom)
    -- Seen from above, every wall is a polygon with no area.
    WHEN NOT mapaccord._is_volume(geom) THEN ST_IsValidReason(ST_ForceSFS(geom))
END, 'Valid Geometry');
COMMENT ON FUNCTION mapaccord._flaw IS 'Why a geometry is invalid, or NULL if it is valid or a volume.';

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

CREATE FUNCTION mapaccord._as_shape(geom geometry) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN CASE WHEN mapaccord._is_plain(geom) AND NOT ST_IsEmpty(geom) AND ST_IsValid(geom, 0) THEN ST_Force2D(geom)
        ELSE mapaccord._repair(geom) END;
END $$;
COMMENT ON FUNCTION mapaccord._as_shape IS 'A geometry as a shape, repaired only if need be. NULL if it is empty.';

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

CREATE FUNCTION mapaccord._same_crs(a mapaccord.layer, b mapaccord.layer) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN a.srid = b.srid AND (a.srid <> 0 OR a.crs = b.crs);
COMMENT ON FUNCTION mapaccord._same_crs IS 'Whether two layers have one coordinate system.';

CREATE FUNCTION mapaccord._shapes_sql(layer_id integer, frame_id integer) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    layer mapaccord.layer := mapaccord._layer(layer_id);
    frame mapaccord.layer := mapaccord._layer(frame_id);
    shape text := 'ST_Force2D(coalesce(repaired, geom))';
BEGIN
    IF NOT mapaccord._same_crs(layer, frame) THEN
        shape := format(
            'mapaccord._as_shape(mapaccord._reproject(%s, %L, %L, %s))', shape, layer.crs, frame.crs, frame.srid);
    END IF;
    RETURN format(
        '(SELECT id, %s AS shape, %s AS box FROM mapaccord.%I WHERE geom IS NOT NULL)',
        shape, mapaccord._typed_sql(layer.geometry_type, layer.srid), layer.storage);
END $$;
COMMENT ON FUNCTION mapaccord._shapes_sql IS
    'A subquery of a layer''s id, its shape in the frame layer''s coordinate system, and an indexed box in its own.';

CREATE FUNCTION mapaccord._probe(box geometry, frame mapaccord.layer, layer mapaccord.layer) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    moved geometry;
BEGIN
    IF mapaccord._same_crs(frame, layer) THEN
        RETURN box;
    END IF;
    BEGIN
        box := ST_Envelope(ST_Expand(box, 1 / frame.unit));
        moved := mapaccord._reproject(ST_Segmentize(box, ST_Perimeter(box) / 32), frame.crs, layer.crs, layer.srid);
        -- A long edge that is straight in one system bows in the other.
        RETURN ST_Expand(moved, ST_Perimeter(moved) / 100);
    EXCEPTION WHEN SQLSTATE 'MA003' THEN
        RETURN ST_MakeEnvelope(-1e30, -1e30, 1e30, 1e30, layer.srid);
    END;
END $$;
COMMENT ON FUNCTION mapaccord._probe IS
    'A box in the frame''s coordinate system, as one to search a layer''s index with.';

CREATE FUNCTION mapaccord._diagonal(shape geometry, scale double precision[] DEFAULT '{1, 1}') RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN sqrt(((ST_XMax(shape) - ST_XMin(shape)) * scale[1]) ^ 2 + ((ST_YMax(shape) - ST_YMin(shape)) * scale[2]) ^ 2);
COMMENT ON FUNCTION mapaccord._diagonal IS 'The length of the diagonal of a shape''s box, after scaling x and y.';

CREATE FUNCTION mapaccord._gather(shapes geometry[], srid integer) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN coalesce(
        (SELECT ST_Collect(part.geom) FROM unnest(shapes) shape, ST_Dump(shape) part WHERE NOT ST_IsEmpty(part.geom)),
        ST_SetSRID('POINT EMPTY'::geometry, srid));
END $$;
COMMENT ON FUNCTION mapaccord._gather IS
    'Like ST_Collect, but leaves out empty parts: PostGIS stops measuring a distance at the first that it meets.';

CREATE FUNCTION mapaccord._boundary(shape geometry) RETURNS geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN mapaccord._is_plain(shape) THEN ST_Boundary(shape) ELSE mapaccord._gather(
    ARRAY[ST_Boundary(ST_CollectionExtract(shape, 3)), ST_Boundary(ST_CollectionExtract(shape, 2))],
    ST_SRID(shape)) END;
COMMENT ON FUNCTION mapaccord._boundary IS 'Like ST_Boundary, but also of a shape of mixed dimensions.';

CREATE FUNCTION mapaccord._kinds(shape geometry) RETURNS SETOF geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE ROWS 1
BEGIN ATOMIC
    SELECT kind FROM generate_series(3, 1, -1) dimension, ST_CollectionExtract(shape, dimension) kind
    WHERE NOT ST_IsEmpty(kind);
END;
COMMENT ON FUNCTION mapaccord._kinds IS 'A shape''s areas, lines and points. Before 3.12, GEOS overlays no collection.';

CREATE FUNCTION mapaccord._common(a geometry, b geometry) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF mapaccord._is_plain(a) AND mapaccord._is_plain(b) THEN
        RETURN ST_Intersection(a, b);
    END IF;
    RETURN mapaccord._gather(
        ARRAY(SELECT ST_Intersection(ours, theirs) FROM mapaccord._kinds(a) ours, mapaccord._kinds(b) theirs),
        ST_SRID(a));
END $$;
COMMENT ON FUNCTION mapaccord._common IS 'Like ST_Intersection, but also of shapes of mixed dimensions.';

CREATE FUNCTION mapaccord._less(a geometry, b geometry) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    kind geometry;
BEGIN
    FOR kind IN SELECT mapaccord._kinds(b) LOOP
        EXIT WHEN ST_IsEmpty(a);
        a := CASE WHEN mapaccord._is_plain(a) THEN ST_Difference(a, kind)
            ELSE mapaccord._gather(ARRAY(SELECT ST_Difference(ours, kind) FROM mapaccord._kinds(a) ours), ST_SRID(a))
        END;
    END LOOP;
    RETURN a;
END $$;
COMMENT ON FUNCTION mapaccord._less IS 'Like ST_Difference, but also of shapes of mixed dimensions.';

CREATE FUNCTION mapaccord._within(a geometry, b geometry, radius double precision) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN ST_NPoints(a)::bigint * ST_NPoints(b) < 10000 OR NOT (mapaccord._is_plain(a) AND mapaccord._is_plain(b))
        THEN ST_DWithin(a, b, radius)
    WHEN NOT a && ST_Expand(b, radius) THEN false
    ELSE ST_DWithin(
        ST_ClipByBox2D(a, Box2D(ST_Expand(b, 2 * radius))), ST_ClipByBox2D(b, Box2D(ST_Expand(a, 2 * radius))), radius)
END;
COMMENT ON FUNCTION mapaccord._within IS
    'Like ST_DWithin, which is quadratic, but looks only at where large shapes can meet.';

CREATE FUNCTION mapaccord._metres_per_unit(x double precision, y double precision, frame mapaccord.layer)
RETURNS double precision[] LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    wgs84 constant spheroid := 'SPHEROID["WGS 84",6378137,298.257223563]';
    step constant double precision := 1 / frame.unit;
    corner geometry;
BEGIN
    IF frame.crs ~ '^(LOCAL_CS|ENGCRS|$)' THEN
        RETURN ARRAY[frame.unit, frame.unit];
    END IF;
    -- One measurement serves a cell of a kilometre. Steps go towards the origin, so never over a pole.
    x := trunc(x / (1000 * step)) * 1000 * step;
    y := trunc(y / (1000 * step)) * 1000 * step;
    corner := ST_MakeLine(ARRAY[
        ST_Point(x + CASE WHEN x > 0 THEN -step ELSE step END, y),
        ST_Point(x, y),
        ST_Point(x, y + CASE WHEN y > 0 THEN -step ELSE step END)]);
    corner := mapaccord._reproject(ST_SetSRID(corner, frame.srid), frame.crs, 'EPSG:4326', 4326);
    RETURN ARRAY[
        greatest(ST_DistanceSpheroid(ST_PointN(corner, 2), ST_PointN(corner, 1), wgs84) / step, frame.unit / 1000),
        greatest(ST_DistanceSpheroid(ST_PointN(corner, 2), ST_PointN(corner, 3), wgs84) / step, frame.unit / 1000)];
EXCEPTION WHEN SQLSTATE 'MA003' THEN
    RETURN ARRAY[frame.unit, frame.unit];
END $$;
COMMENT ON FUNCTION mapaccord._metres_per_unit IS
    'How many metres on the ground a unit is at a place, along x and along y.';

CREATE FUNCTION mapaccord._scale_between(a geometry, b geometry, frame mapaccord.layer) RETURNS double precision[]
LANGUAGE sql IMMUTABLE
RETURN mapaccord._metres_per_unit(
    (greatest(ST_XMin(a), ST_XMin(b)) + least(ST_XMax(a), ST_XMax(b))) / 2,
    (greatest(ST_YMin(a), ST_YMin(b)) + least(ST_YMax(a), ST_YMax(b))) / 2, frame);
COMMENT ON FUNCTION mapaccord._scale_between IS 'The ground scale in the middle of where two shapes'' boxes overlap.';

CREATE FUNCTION mapaccord._margin(box geometry, tolerance double precision, frame mapaccord.layer)
RETURNS double precision LANGUAGE sql IMMUTABLE
RETURN CASE WHEN tolerance = 0 THEN 0 ELSE 2 * tolerance / (
    SELECT min(scale) FROM unnest(
        mapaccord._metres_per_unit(ST_XMin(box), ST_YMin(box), frame)
        || mapaccord._metres_per_unit(ST_XMax(box), ST_YMax(box), frame)) AS scale) END;
COMMENT ON FUNCTION mapaccord._margin IS
    'A distance, in the frame''s units, beyond which nothing touches what is in a box.';

CREATE FUNCTION mapaccord._frame(srid integer) RETURNS mapaccord.layer
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    frame mapaccord.layer;
BEGIN
    SELECT r.srid, r.srtext, coalesce(r.auth_name || ':' || r.auth_srid, split_part(r.srtext, '"', 2))
    INTO frame.srid, frame.crs, frame.crs_name FROM spatial_ref_sys r WHERE r.srid = _frame.srid;
    IF srid = 0 THEN
        SELECT 0, '', 'none' INTO frame.srid, frame.crs, frame.crs_name;
    ELSIF NOT FOUND THEN
        RAISE 'The SRID % is not in spatial_ref_sys.', srid USING ERRCODE = 'MA003';
    END IF;
    -- In WKT, the last unit before any vertical system is that of the axes.
    frame.unit := coalesce(substring(split_part(frame.crs, 'VERT', 1) FROM '.*UNIT\["[^"]*",([-+.\deE]+)')::float8, 1)
        * CASE WHEN frame.crs ~ '^(COMPD_CS\["[^"]*",)?GEOG' THEN 6378137 ELSE 1 END;
    RETURN frame;
END $$;
COMMENT ON FUNCTION mapaccord._frame IS
    'A layer that has only the coordinate system of an SRID. SRID 0 counts in metres.';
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
COMMENT ON FUNCTION mapaccord._reach IS
    'Whether the first shape reaches the second''s interior, boundary and exterior.';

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
    (7, 'covered_by', B'100110111', 'lies within'),
    (8, 'overlap', B'111111111', 'overlaps');
CALL mapaccord._describe('mapaccord._area_relation', 'The eight names, with their bits between simple areas.', '{
    "position": "Its place in tables.", "name": "The name.",
    "bits": "The nine bits.", "words": "Plain words for it."}');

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
COMMENT ON FUNCTION mapaccord._r_number IS
    'R1 to R19 for a line and an area, in either order. NULL if it is none of them.';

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

CREATE FUNCTION mapaccord._outline(shape geometry) RETURNS geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN ST_Dimension(shape) < 2 THEN shape
    WHEN mapaccord._is_plain(shape) THEN ST_Boundary(shape)
    ELSE mapaccord._gather(ARRAY[
        ST_Boundary(ST_CollectionExtract(shape, 3)), ST_CollectionExtract(shape, 2), ST_CollectionExtract(shape, 1)],
        ST_SRID(shape))
END;
COMMENT ON FUNCTION mapaccord._outline IS 'A shape''s rings, lines and points.';

CREATE FUNCTION mapaccord._has_near_vertex(a geometry, b geometry, radius double precision) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    vertices constant geometry := ST_Points(a);
    outline constant geometry := mapaccord._outline(b);
BEGIN
    RETURN mapaccord._within(vertices, outline, radius)
        AND mapaccord._within(ST_Difference(vertices, ST_Points(b)), outline, radius);
END $$;
COMMENT ON FUNCTION mapaccord._has_near_vertex IS
    'Whether a vertex of a is near b''s outline without being a vertex of b.';

CREATE FUNCTION mapaccord._segments(shape geometry)
RETURNS TABLE (dimension integer, head geometry, tail geometry, segment geometry)
LANGUAGE sql IMMUTABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT dimension, head, coalesce(tail, head), CASE WHEN NOT tail = head THEN ST_MakeLine(head, tail) ELSE head END
    FROM (
        SELECT ST_Dimension(part.geom) AS dimension, vertex.geom AS head,
               lead(vertex.geom) OVER (PARTITION BY part.path, trim_array(vertex.path, 1) ORDER BY vertex.path) AS tail
        FROM ST_Dump(shape) part, ST_DumpPoints(part.geom) vertex) vertices
    WHERE tail IS NOT NULL OR dimension = 0;
END;
COMMENT ON FUNCTION mapaccord._segments IS
    'A shape''s straight segments and points, with the dimension of the part that each is from.';

CREATE FUNCTION mapaccord._cuts(a geometry, b geometry)
RETURNS TABLE (dimension integer, spot geometry, next_spot geometry)
LANGUAGE sql IMMUTABLE PARALLEL SAFE
BEGIN ATOMIC
    WITH ours AS MATERIALIZED (
        SELECT row_number() OVER () AS number, * FROM mapaccord._segments(a) WHERE segment && ST_Expand(b, 1)),
    theirs AS MATERIALIZED (
        SELECT *, ST_Expand(segment, 1) AS box FROM mapaccord._segments(b) WHERE segment && ST_Expand(a, 1)),
    cut AS (
        SELECT number, dimension, head, unnest(ARRAY[head, tail]) AS spot FROM ours
        UNION
        SELECT o.number, o.dimension, o.head, unnest(ARRAY[
            CASE WHEN head_near THEN ST_ClosestPoint(o.segment, t.head) END,
            CASE WHEN tail_near THEN ST_ClosestPoint(o.segment, t.tail) END,
            -- Segments that come this near with no vertex near must cross.
            CASE WHEN NOT (head_near OR tail_near OR ST_DWithin(t.segment, ST_Collect(o.head, o.tail), 1))
                THEN ST_ClosestPoint(o.segment, t.segment) END])
        FROM ours o JOIN theirs t ON CASE WHEN o.segment && t.box THEN ST_DWithin(o.segment, t.segment, 1) END,
             ST_DWithin(o.segment, t.head, 1) head_near, ST_DWithin(o.segment, t.tail, 1) tail_near)
    SELECT dimension, spot, lead(spot) OVER (PARTITION BY number ORDER BY ST_Distance(head, spot))
    FROM cut WHERE spot IS NOT NULL;
END;
COMMENT ON FUNCTION mapaccord._cuts IS
    'Where a''s segments near b end, pass within 1 of a vertex of b, or cross it; each with the next cut on its '
    'segment.';

CREATE FUNCTION mapaccord._trace(a geometry, b geometry) RETURNS integer[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    a_ends constant geometry := ST_Boundary(ST_CollectionExtract(a, 2));
    a_boundary constant geometry := mapaccord._boundary(a);
    b_areas constant geometry := ST_CollectionExtract(b, 3);
    b_rings constant geometry := ST_Boundary(b_areas);
    b_lines constant geometry := ST_CollectionExtract(b, 2);
    b_ends constant geometry := ST_Boundary(b_lines);
    b_points constant geometry := ST_CollectionExtract(b, 1);
BEGIN
    RETURN ARRAY(
        WITH cut AS MATERIALIZED (SELECT * FROM mapaccord._cuts(a, b)),
        sample AS (
            SELECT 'cut' AS kind, dimension, spot, NULL::geometry AS head, NULL::geometry AS tail FROM cut
            UNION ALL
            SELECT 'middle', dimension, ST_Centroid(ST_Collect(spot, next_spot)), spot, next_spot
            FROM cut WHERE next_spot IS NOT NULL
            UNION ALL
            SELECT 'end', 1, geom, NULL, NULL FROM ST_Dump(a_ends)),
        located AS MATERIALIZED (
            SELECT *, place[1] AS part, place[2] AS room FROM (
                SELECT *, dimension = 1 AND ST_DWithin(a_boundary, spot, 1) AS at_end, CASE
                    WHEN ST_DWithin(b_rings, spot, 1) THEN ARRAY[1, 1]
                    WHEN ST_Intersects(b_areas, spot) THEN ARRAY[0, 2]
                    WHEN ST_DWithin(b_ends, spot, 1) THEN ARRAY[1, 0]
                    WHEN ST_DWithin(b_lines, spot, 1) THEN ARRAY[0, 1]
                    WHEN ST_DWithin(b_points, spot, 1) THEN ARRAY[0, 0]
                    ELSE ARRAY[2, 2] END AS place
                FROM sample OFFSET 0) placed),
        clear AS (
            SELECT dimension, part FROM located WHERE room = 2 AND kind <> 'end'
            UNION
            SELECT dimension, 2 FROM mapaccord._segments(a) WHERE NOT segment && ST_Expand(b, 1)),
        mark (cell, dimension) AS (
            SELECT 3 * (dimension = 2)::integer + part, least(dimension, 1) FROM clear
            UNION ALL
            SELECT side + part, 2 FROM clear, unnest(ARRAY[0, 6]) side WHERE dimension = 2
            UNION ALL
            SELECT 3 * (dimension = 2 OR at_end)::integer + part, 0 FROM located WHERE room < 2 OR kind = 'end'
            UNION ALL
            SELECT 3 * (dimension = 2)::integer + part, 1 FROM located
            WHERE kind = 'middle' AND room = 1 AND NOT at_end
              AND head IN (SELECT spot FROM located WHERE room < 2)
                  AND tail IN (SELECT spot FROM located WHERE room < 2)
            GROUP BY 1 HAVING sum(ST_Distance(head, tail)) > 2
            UNION ALL
            SELECT CASE WHEN ST_Intersects(b_areas, ST_PointOnSurface(core.geom)) THEN 0 ELSE 2 END, 2
            FROM ST_Dump(ST_CollectionExtract(a, 3)) area, LATERAL (
                SELECT (ST_Dump(ST_Buffer(area.geom, -1, 'quad_segs=2'))).geom WHERE area.geom @ ST_Expand(b, 1)) core)
        SELECT coalesce(max(dimension), -1) FROM generate_series(0, 8) AS every (cell) LEFT JOIN mark USING (cell)
        GROUP BY cell ORDER BY cell);
END $$;
COMMENT ON FUNCTION mapaccord._trace IS
    'The cells that follow from where a''s outline, ends and cores lie in b, at tolerance 1.';

CREATE FUNCTION mapaccord._merged(ours integer[], theirs integer[]) RETURNS integer[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(SELECT greatest(ours[cell + 1], theirs[cell % 3 * 3 + cell / 3 + 1]) FROM generate_series(0, 8) cell);
COMMENT ON FUNCTION mapaccord._merged IS 'The cells of a pair, from those found with either shape first.';

CREATE FUNCTION mapaccord._with_interior(cells integer[], a geometry, b geometry) RETURNS integer[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    deepest constant integer := greatest(cells[1], cells[2], cells[3]);
BEGIN
    IF ST_Dimension(a) = 1 AND deepest < 0 THEN
        cells[1:3] := cells[4:6];
    ELSIF ST_Dimension(a) = 2 AND deepest < 2 THEN
        cells[CASE WHEN ST_Intersects(ST_CollectionExtract(b, 3), ST_PointOnSurface(ST_CollectionExtract(a, 3)))
            THEN 1 ELSE 3 END] := 2;
    END IF;
    RETURN cells;
END $$;
COMMENT ON FUNCTION mapaccord._with_interior IS
    'Gives an interior back to a shape so small that the tolerance swallowed it.';

CREATE FUNCTION mapaccord._traced_matrix(a geometry, b geometry, tolerance double precision[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    ours integer[];
    theirs integer[];
BEGIN
    a := ST_SetSRID(ST_Scale(a, 1 / tolerance[1], 1 / tolerance[2]), 0);
    b := ST_SetSRID(ST_Scale(b, 1 / tolerance[1], 1 / tolerance[2]), 0);
    ours := mapaccord._trace(a, b);
    theirs := mapaccord._trace(b, a);
    ours[9] := 2;
    RETURN replace(array_to_string(mapaccord._merged(
        mapaccord._with_interior(mapaccord._merged(ours, theirs), a, b),
        mapaccord._with_interior(mapaccord._merged(theirs, ours), b, a)), ''), '-1', 'F');
END $$;
COMMENT ON FUNCTION mapaccord._traced_matrix IS
    'The matrix of two shapes that nearly touch, found without moving either.';

CREATE FUNCTION mapaccord._matrix(a geometry, b geometry, tolerance double precision[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    box constant box3d := Box3D(ST_Collect(ST_Envelope(a), ST_Envelope(b)));
    noise constant double precision :=
        2 ^ -46 * greatest(-ST_XMin(box), -ST_YMin(box), ST_XMax(box), ST_YMax(box), 1e-9);
    radius constant double precision := greatest(tolerance[1], tolerance[2]);
BEGIN
    IF least(tolerance[1], tolerance[2]) > noise
        AND (mapaccord._has_near_vertex(a, b, radius) OR mapaccord._has_near_vertex(b, a, radius)) THEN
        RETURN mapaccord._traced_matrix(a, b, tolerance);
    END IF;
    -- Before 3.13, GEOS misjudges mixed dimensions and lines that meet themselves, and may give up on rounding.
    IF mapaccord._is_plain(a) AND mapaccord._is_plain(b)
        AND (ST_Dimension(a) <> 1 OR ST_IsSimple(a)) AND (ST_Dimension(b) <> 1 OR ST_IsSimple(b)) THEN
        BEGIN
            RETURN ST_Relate(a, b);
        EXCEPTION WHEN internal_error THEN
            NULL;
        END;
    END IF;
    RETURN mapaccord._traced_matrix(a, b, ARRAY[noise, noise]);
END $$;
COMMENT ON FUNCTION mapaccord._matrix IS
    'The DE-9IM matrix of two shapes, within a tolerance in their units along x and y.';

CREATE FUNCTION mapaccord._fields(layer mapaccord.layer) RETURNS TABLE (stored text, name text, type text)
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    SELECT 'a' || number, field ->> 0, field ->> 1
    FROM jsonb_array_elements(layer.fields) WITH ORDINALITY f (field, number);
END;
COMMENT ON FUNCTION mapaccord._fields IS 'A layer''s attributes, in order, with the columns that store them.';

CREATE FUNCTION mapaccord._field(layer mapaccord.layer, wanted text) RETURNS TABLE (stored text, type text)
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    SELECT stored, type FROM mapaccord._fields(layer) WHERE lower(name) = lower(wanted) ORDER BY name <> wanted LIMIT 1;
END;
COMMENT ON FUNCTION mapaccord._field IS 'The attribute with a name, in another letter case if need be.';

CREATE FUNCTION mapaccord._create_storage(layer mapaccord.layer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'CREATE TABLE mapaccord.%1$I (LIKE mapaccord.feature INCLUDING COMMENTS %2$s, CHECK (layer_id = %3$s));'
        'ALTER TABLE mapaccord.%1$I ALTER layer_id SET DEFAULT %3$s',
        layer.storage, (SELECT string_agg(format(', %s %s', stored, type), '') FROM mapaccord._fields(layer)),
            layer.id);
END $$;
COMMENT ON FUNCTION mapaccord._create_storage IS 'Makes a layer''s table, with no index yet.';

CREATE FUNCTION mapaccord._index_storage(layer mapaccord.layer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'CREATE UNIQUE INDEX IF NOT EXISTS %2$I ON mapaccord.%1$I (id);'
        'CREATE UNIQUE INDEX IF NOT EXISTS %3$I ON mapaccord.%1$I (fid);'
        'CREATE INDEX IF NOT EXISTS %4$I ON mapaccord.%1$I USING gist (%5$s);'
        'CREATE INDEX IF NOT EXISTS %6$I ON mapaccord.%1$I (fid) WHERE flaw IS NOT NULL;'
        'ANALYZE mapaccord.%1$I',
        layer.storage, layer.storage || '_id', layer.storage || '_fid', layer.storage || '_box',
        mapaccord._typed_sql(layer.geometry_type, layer.srid), layer.storage || '_flaw');
END $$;
COMMENT ON FUNCTION mapaccord._index_storage IS 'Builds those indexes of a layer''s table that it lacks.';

CREATE FUNCTION mapaccord._drop_relation(kind text, name text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    dependents text;
BEGIN
    EXECUTE format('DROP %s IF EXISTS mapaccord.%I', kind, name);
EXCEPTION WHEN dependent_objects_still_exist THEN
    GET STACKED DIAGNOSTICS dependents = PG_EXCEPTION_DETAIL;
    RAISE 'mapaccord.% would have to go, but %.', name, dependents
        USING ERRCODE = 'MA001', HINT = 'Drop that first, and make it again after.';
END $$;
COMMENT ON FUNCTION mapaccord._drop_relation IS 'Drops a view or table of ours, but never what a user has built on it.';

CREATE FUNCTION mapaccord._show_layer(layer mapaccord.layer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    view_name constant text := format('mapaccord.%I', 'layer_' || layer.name);
    summary constant text := format('The features of the layer %s.', layer.name);
    shown_notes jsonb := '{
        "fid": "A number that is unique in the layer.",
        "feature_id": "The id by which verdicts and links name the feature.",
        "geom": "The geometry as it was loaded."}';
    stored_notes jsonb := '{}';
    columns text := format('fid, id AS feature_id, %s AS geom', mapaccord._typed_sql(layer.geometry_type, layer.srid));
    field record;
    shown text;
    definition text;
BEGIN
    FOR field IN SELECT * FROM mapaccord._fields(layer) LOOP
        shown := coalesce(nullif(field.name, ''), 'field')::name;
        FOR number IN 1..2000 LOOP
            EXIT WHEN NOT shown_notes ? shown;
            shown := left(field.name, CASE WHEN octet_length(field.name) > 58 THEN 14 ELSE 58 END) || '_' || number;
        END LOOP;
        columns := format('%s, %s AS %I', columns, field.stored, shown);
        shown_notes := shown_notes || jsonb_build_object(shown, format('The attribute %s.', field.name));
        stored_notes := stored_notes || jsonb_build_object(field.stored, shown_notes -> shown);
    END LOOP;

    -- The subquery makes the view read-only: an edit through it would bypass lineage and staleness.
    definition := format(
        'CREATE OR REPLACE VIEW %s AS SELECT %s FROM (SELECT * FROM mapaccord.%I) AS feature', view_name, columns,
            layer.storage);
    BEGIN
        -- Replacing keeps the view's grants and whatever users have built on it.
        EXECUTE definition;
    EXCEPTION WHEN invalid_table_definition THEN
        PERFORM mapaccord._drop_relation('VIEW', 'layer_' || layer.name);
        EXECUTE definition;
    END;
    CALL mapaccord._describe(view_name::regclass, summary, shown_notes);
    CALL mapaccord._describe(format('mapaccord.%I', layer.storage)::regclass, summary, stored_notes);
END $$;
COMMENT ON FUNCTION mapaccord._show_layer IS 'Makes or renews a layer''s view.';

CREATE FUNCTION mapaccord._publish(layer mapaccord.layer, old_storage text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM mapaccord._show_layer(layer);
    EXECUTE format(
        'ALTER TABLE mapaccord.%I INHERIT mapaccord.%I',
        layer.storage, CASE WHEN layer.source_layer_id IS NULL THEN 'source_feature' ELSE 'derived_feature' END);
    PERFORM mapaccord._drop_relation('TABLE', old_storage) WHERE old_storage IS NOT NULL;
END $$;
COMMENT ON FUNCTION mapaccord._publish IS
    'Puts a layer''s new table in place of its old one. Do this last: its locks hold up readers and loads until the '
    'commit.';

CREATE FUNCTION mapaccord._save_layer(layer mapaccord.layer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    previous constant mapaccord.layer := mapaccord._layer(layer.id);
    same_ids constant boolean :=
        coalesce(lower(previous.id_column) = lower(layer.id_column), previous.storage = layer.storage);
    forgotten bigint;
    outdated text;
BEGIN
    -- Corrected links name features by id, so they go when the ids may mean other features.
    DELETE FROM mapaccord.lineage_correction c USING mapaccord.layer l
    WHERE l.id = c.layer_id AND CASE
        WHEN l.id = layer.id THEN NOT same_ids OR previous.source_layer_id IS DISTINCT FROM layer.source_layer_id
        ELSE l.source_layer_id = layer.id AND NOT same_ids END;
    GET DIAGNOSTICS forgotten = ROW_COUNT;
    IF forgotten > 0 THEN
        RAISE WARNING '% corrected links were dropped, because the ids of % changed.', forgotten, layer.name
            USING ERRCODE = '01MA1';
    END IF;

    outdated := (
        SELECT string_agg(l.name, ', ' ORDER BY l.name) FROM mapaccord.layer l
        WHERE l.source_layer_id = layer.id AND l.operator IS NOT NULL AND NOT same_ids);
    IF outdated IS NOT NULL THEN
        RAISE WARNING 'The features of % were numbered afresh, so these may now name the wrong sources: %. '
            'Derive them again.', layer.name, outdated USING ERRCODE = '01MA1';
    END IF;

    layer.leeway := 0;
    layer.loaded_at := now();
    INSERT INTO mapaccord.layer AS entry OVERRIDING SYSTEM VALUE SELECT layer.* ON CONFLICT (id) DO UPDATE
    SET (storage, crs, crs_name, srid, unit, scale, geometry_type, fields, features, id_column, source_layer_id,
         operator, link_column, lineage, leeway, loaded_at, overruled_crs)
      = (layer.storage, layer.crs, layer.crs_name, layer.srid, layer.unit, layer.scale, layer.geometry_type,
         layer.fields, layer.features, layer.id_column, layer.source_layer_id, layer.operator, layer.link_column, NULL,
         layer.leeway, layer.loaded_at, layer.overruled_crs);
END $$;
COMMENT ON FUNCTION mapaccord._save_layer IS 'Enters a layer in the catalogue, or updates its entry.';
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
CREATE INDEX ON mapaccord.lineage (source_id, layer_id);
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

CREATE TABLE mapaccord.candidate (
    layer_id integer NOT NULL,
    derived_id text COLLATE "C" NOT NULL,
    source_id text COLLATE "C" NOT NULL,
    kind text NOT NULL,
    score double precision,
    weight double precision,
    at_home boolean NOT NULL DEFAULT false,
    chosen boolean NOT NULL DEFAULT false
);
CREATE INDEX ON mapaccord.candidate (derived_id, layer_id);
CREATE INDEX ON mapaccord.candidate (source_id, layer_id);
CALL mapaccord._describe('mapaccord.candidate',
    'The evidence that links are chosen from. It is kept so that an edit need only look at what is near it.', '{
    "layer_id": "The derived layer.",
    "derived_id": "The derived feature.",
    "source_id": "The source feature. A link column may name one that does not exist yet.",
    "kind": "value or item, of a link column; overlap or nearness, of the geometry.",
    "score": "From 0 to 1, how well the geometry supports it.",
    "weight": "How much of the derived feature the source accounts for, against its other sources.",
    "at_home": "Whether the feature lies within the source of its own id, so that no other was looked for.",
    "chosen": "For nearness, whether the two were paired off."}');

CREATE VIEW mapaccord.links AS
SELECT k.id, l.name AS layer, k.derived_id, s.name AS source_layer, k.source_id, k.method, k.score
FROM mapaccord.lineage k
JOIN mapaccord.layer l ON l.id = k.layer_id JOIN mapaccord.layer s ON s.id = l.source_layer_id;
CALL mapaccord._describe('mapaccord.links', 'Which source each derived feature stands for. Correct it with set_link.',
    '{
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
CALL mapaccord._describe('mapaccord.omitted',
    'Source features that a derived layer has nothing for, and so no verdicts.', '{
    "id": "The key.",
    "layer": "The derived layer that leaves it out.",
    "source_layer": "The source layer.",
    "feature_id": "The source feature.",
    "geom": "Its geometry."}');

CREATE TYPE mapaccord._match AS (source bigint, score double precision, weight double precision);
COMMENT ON TYPE mapaccord._match IS
    'A source, how well the geometry supports it, and how much of the derived shape it accounts for.';

CREATE FUNCTION mapaccord._displacement(shape geometry, scale integer, frame mapaccord.layer) RETURNS double precision
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    metres constant double precision[] := mapaccord._scale_between(shape, shape, frame);
BEGIN
    RETURN coalesce(scale, 25000) / 1000.0 / sqrt(metres[1] * metres[2]);
END $$;
COMMENT ON FUNCTION mapaccord._displacement IS 'A millimetre on the derived map, in the frame''s units at a shape.';

CREATE FUNCTION mapaccord._leeway(shape geometry, scale integer, frame mapaccord.layer) RETURNS double precision
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    size constant double precision := mapaccord._diagonal(shape);
BEGIN
    RETURN least(mapaccord._displacement(shape, scale, frame), 2 * nullif(size, 0)) + 0.05 * size;
END $$;
COMMENT ON FUNCTION mapaccord._leeway IS
    'How far a derived shape may lie from its source: displaced, and then simplified.';

CREATE FUNCTION mapaccord._match_area(derived geometry, sources geometry[]) RETURNS SETOF mapaccord._match
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    WITH overlap AS MATERIALIZED (
        SELECT number, ST_Area(common) / ST_Area(derived) AS of_derived, CASE ST_Dimension(source)
            WHEN 2 THEN ST_Area(common) / ST_Area(source) WHEN 1 THEN ST_Length(common) / ST_Length(source) ELSE 1
        END AS of_source
        FROM unnest(sources) WITH ORDINALITY s (source, number), ST_Intersection(derived, source) common
        WHERE NOT ST_IsEmpty(common)),
    ranked AS (
        SELECT *, row_number() OVER (ORDER BY round(of_derived::numeric, 3) DESC, of_source DESC, number) AS rank,
               coalesce(sum(of_derived) FILTER (WHERE of_source > 0.5) OVER (), 0) AS explained
        FROM overlap)
    SELECT number, least(greatest(of_source, of_derived), 1), CASE WHEN of_derived > 0 THEN of_derived
        ELSE of_source END
    FROM ranked WHERE of_source > 0.5 OR rank = 1 AND of_derived > 0.5 AND explained < 0.5;
END $$;
COMMENT ON FUNCTION mapaccord._match_area IS
    'An area''s sources are what it mostly covers. If they make up little of it, it is a piece of the area that it is '
    'in.';

CREATE FUNCTION mapaccord._match_line_to_areas(derived geometry, sources geometry[]) RETURNS SETOF mapaccord._match
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    WITH overlap AS MATERIALIZED (
        SELECT number, source, inside, ST_Length(inside) / ST_Length(derived) AS share,
               least(ST_Length(inside) / mapaccord._diagonal(source), 1) AS along
        FROM unnest(sources) WITH ORDINALITY s (source, number), LATERAL (
            SELECT ST_Intersection(derived, source) AS inside
            WHERE ST_Dimension(source) = 2 AND ST_Intersects(derived, source) OFFSET 0) cut),
    main AS (SELECT * FROM overlap ORDER BY round(share::numeric, 3) DESC, along DESC, number LIMIT 1),
    linked AS (
        SELECT o.*, sum(o.share) OVER () AS explained FROM overlap o, main
        -- Where areas overlap, as roads do at a crossing, only what the main one leaves over counts.
        WHERE CASE WHEN o.number = main.number THEN true WHEN o.along > 1 / 3.0 OR o.share > 0.4 THEN
            ST_Length(ST_Difference(ST_CollectionExtract(o.inside, 2), main.source)) > 0.5 * ST_Length(o.inside) END)
    SELECT number, least(greatest(share, along), 1), share FROM linked WHERE explained > 0.5;
END $$;
COMMENT ON FUNCTION mapaccord._match_line_to_areas IS
    'A line''s sources are the areas that it runs along, not those that it only crosses or pokes into.';

CREATE FUNCTION mapaccord._match_line_to_lines(derived geometry, sources geometry[], leeway double precision)
RETURNS SETOF mapaccord._match LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    WITH line AS MATERIALIZED (
        SELECT * FROM unnest(sources) WITH ORDINALITY s (source, number)
        WHERE ST_Dimension(source) = 1 AND ST_DWithin(source, derived, leeway)),
    sample AS (
        SELECT number, source, from_source, ST_Length(part.geom) / 20 AS length, spot.geom AS spot,
               ST_ClosestPoint(CASE WHEN from_source THEN derived ELSE source END, spot.geom) AS foot
        FROM line, unnest(ARRAY[true, false]) from_source,
             ST_Dump(CASE WHEN from_source THEN source ELSE derived END) part,
                 ST_Dump(ST_LineInterpolatePoints(ST_LineSubstring(part.geom, 0, 0.975), 0.05)) spot
        WHERE ST_Dimension(part.geom) = 1),
    beside AS (
        SELECT number, sum(length) AS length, CASE WHEN from_source THEN sum(length) / min(ST_Length(source))
            ELSE sum(length) / ST_Length(derived) END AS share, from_source
        FROM sample, LATERAL (SELECT CASE WHEN from_source THEN foot ELSE spot END AS on_derived) places
        WHERE ST_DWithin(spot, foot, leeway)
          AND ST_Distance(on_derived, source) <= ST_Distance(on_derived,
              (SELECT ST_Collect(source) FROM line)) + leeway / 1000
        GROUP BY number, from_source
        -- The feet of a line that only crosses or joins the other all fall in one place.
        HAVING mapaccord._diagonal(ST_Collect(foot)) > 0.7 * mapaccord._diagonal(ST_Collect(spot)))
    SELECT number, least(max(share), 1), max(length) / ST_Length(derived) FROM beside
    WHERE share > CASE WHEN from_source THEN 0.5 ELSE 0.14 END GROUP BY number;
END $$;
COMMENT ON FUNCTION mapaccord._match_line_to_lines IS
    'A line''s sources run beside it, with no other nearer, for half of their length or a seventh of its.';

CREATE FUNCTION mapaccord._offset(derived geometry, source geometry, leeway double precision) RETURNS double precision
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    area constant geometry := CASE WHEN ST_Dimension(source) = 2 THEN source ELSE derived END;
    -- An area's edge is up to its half-width away from a line that stands for it.
    width constant double precision :=
        CASE WHEN ST_Dimension(derived) + ST_Dimension(source) = 3 THEN 2 * ST_Area(area) / ST_Perimeter(area)
            ELSE 0 END;
BEGIN
    IF ST_Dimension(derived) = 0 OR ST_Dimension(source) = 0 THEN
        RETURN ST_Distance(derived, source);
    END IF;
    -- The boxes rule out most pairs, which spares the slow Hausdorff distance.
    IF derived @ ST_Expand(source, leeway + width) AND source @ ST_Expand(derived, leeway + width) THEN
        RETURN greatest(ST_HausdorffDistance(derived, source) - width, 0);
    END IF;
    RETURN 'Infinity';
END $$;
COMMENT ON FUNCTION mapaccord._offset IS
    'How far a shape was displaced from a source, or infinity if that is plainly beyond the leeway.';

CREATE FUNCTION mapaccord._match_shape(derived geometry, sources geometry[], leeway double precision)
RETURNS TABLE (kind text, source bigint, score double precision, weight double precision)
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path FROM CURRENT AS $$
BEGIN
    IF ST_Dimension(derived) = 2 THEN
        RETURN QUERY SELECT 'overlap', * FROM mapaccord._match_area(derived, sources);
    ELSIF ST_Dimension(derived) = 1 THEN
        RETURN QUERY SELECT 'overlap', * FROM mapaccord._match_line_to_areas(derived, sources)
            UNION ALL SELECT 'overlap', * FROM mapaccord._match_line_to_lines(derived, sources, leeway);
    ELSE
        RETURN QUERY SELECT 'overlap', number, 1::float8, 1::float8
            FROM unnest(sources) WITH ORDINALITY s (shape, number)
            WHERE ST_Intersects(shape, derived) ORDER BY mapaccord._diagonal(shape), number LIMIT 1;
    END IF;
    IF NOT FOUND THEN
        RETURN QUERY SELECT 'nearness', number, 1 - moved / leeway, 1::float8
            FROM unnest(sources) WITH ORDINALITY s (shape, number), mapaccord._offset(derived, shape, leeway) moved
            WHERE moved < leeway;
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._match_shape IS
    'The sources that a derived shape overlaps or, failing that, those that it may have been displaced from.';

CREATE FUNCTION mapaccord._link_holder(layer mapaccord.layer) RETURNS mapaccord.layer
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    source constant mapaccord.layer := mapaccord._layer(layer.source_layer_id);
BEGIN
    IF EXISTS (SELECT FROM mapaccord._field(layer, layer.link_column)) THEN
        RETURN layer;
    END IF;
    IF layer.id_column IS NOT NULL AND lower(layer.link_column) IS DISTINCT FROM lower(source.id_column)
        AND EXISTS (SELECT FROM mapaccord._field(source, layer.link_column)) THEN
        RETURN source;
    END IF;
    RAISE 'The layer % has no column named % to link it to %.', layer.name, quote_literal(layer.link_column),
        source.name
        USING ERRCODE = 'MA002', HINT = mapaccord._it_has(ARRAY(SELECT name FROM mapaccord._fields(layer)));
END $$;
COMMENT ON FUNCTION mapaccord._link_holder IS
    'The layer that has the link column. For aggregates it is often the source: a house names its block.';

CREATE FUNCTION mapaccord._json_strings(value text) RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN value ~ replace(
    '^\[ *STRING( *, *STRING)* *\]$', 'STRING', '"([^"\\\x01-\x1f]|\\["\\/bfnrt]|\\u00(0[1-9a-f]|1[0-9a-f]))*"')
    THEN value::jsonb END;
COMMENT ON FUNCTION mapaccord._json_strings IS
    'A value as a JSON array of strings, whose ids may hold any character. NULL if it is anything else.';

CREATE FUNCTION mapaccord._read_link_column(layer mapaccord.layer, derived_ids text[], source_ids text[]) RETURNS text[]
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    holder constant mapaccord.layer := mapaccord._link_holder(layer);
    in_derived constant boolean := holder.id = layer.id;
    former text[];
BEGIN
    EXECUTE format($sql$
        WITH gone AS (
            DELETE FROM mapaccord.candidate
            WHERE layer_id = $1 AND ($2 IS NULL OR %1$I = ANY ($2)) RETURNING derived_id),
        holder AS MATERIALIZED (
            SELECT id, %3$s AS value, mapaccord._json_strings(%3$s) AS strings
            FROM mapaccord.%4$I WHERE geom IS NOT NULL AND ($2 IS NULL OR id = ANY ($2))),
        added AS (
            INSERT INTO mapaccord.candidate (layer_id, %1$I, %2$I, kind)
            -- A long list is no id, and would not fit the index.
            SELECT $1, id, value, 'value' FROM holder WHERE octet_length(value) < 2000
            UNION ALL
            SELECT DISTINCT $1, id, jsonb_array_elements_text(strings), 'item' FROM holder
            UNION ALL
            -- A value may be a list, whose items may be quoted or written like 12.0.
            SELECT DISTINCT $1, id, regexp_replace(btrim(item, ' "[]{}'), '^(-?\d+)\.0*$', '\1'), 'item'
            FROM holder, regexp_split_to_table(value, '[,;|]') AS item
            WHERE strings IS NULL AND value ~ '[][,;|. "{}]')
        SELECT ARRAY(SELECT derived_id FROM gone WHERE $2 IS NOT NULL)
        $sql$,
        CASE WHEN in_derived THEN 'derived_id' ELSE 'source_id' END,
        CASE WHEN in_derived THEN 'source_id' ELSE 'derived_id' END,
        (SELECT stored || CASE WHEN type IN ('real', 'double precision') THEN '::text::numeric::text' ELSE '::text' END
         FROM mapaccord._field(holder, layer.link_column)),
        holder.storage)
    INTO former USING layer.id, CASE WHEN in_derived THEN derived_ids ELSE source_ids END;
    RETURN former;
END $$;
COMMENT ON FUNCTION mapaccord._read_link_column IS
    'Renews what the link column says of changed features. Returns the derived features that it had named.';

CREATE FUNCTION mapaccord._derived_near(layer mapaccord.layer, source_ids text[], boxes geometry[]) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    ids text[];
BEGIN
    EXECUTE format($sql$
        SELECT ARRAY(
            SELECT DISTINCT d.id FROM unnest($1) changed, LATERAL (
                SELECT id, shape FROM %s d
                WHERE d.box && mapaccord._probe(ST_Expand(changed, ($2).leeway), $3, $2) OFFSET 0) d
            WHERE CASE WHEN d.id <> ALL ($4) AND EXISTS (
                SELECT FROM mapaccord.candidate WHERE derived_id = d.id AND layer_id = ($2).id AND at_home OFFSET 0)
                    THEN false
                ELSE d.shape && ST_Expand(changed, mapaccord._leeway(d.shape, ($2).scale, $3)) END)
        $sql$, mapaccord._shapes_sql(layer.id, layer.source_layer_id))
    INTO ids USING boxes, layer, mapaccord._layer(layer.source_layer_id), source_ids;
    RETURN ids || ARRAY(SELECT derived_id FROM mapaccord.candidate
        WHERE source_id = ANY (source_ids) AND layer_id = layer.id);
END $$;
COMMENT ON FUNCTION mapaccord._derived_near IS
    'The derived features whose candidates may change with some sources, old and new in the boxes.';

CREATE FUNCTION mapaccord._match_geometry(layer mapaccord.layer, derived_ids text[]) RETURNS text[]
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    source constant mapaccord.layer := mapaccord._layer(layer.source_layer_id);
    former text[];
BEGIN
    EXECUTE format($sql$
        WITH gone AS (
            DELETE FROM mapaccord.candidate WHERE layer_id = ($1).id AND ($3 IS NULL OR derived_id = ANY ($3))
            RETURNING source_id),
        derived AS MATERIALIZED (
            SELECT *, CASE WHEN NOT at_home THEN mapaccord._leeway(shape, ($1).scale, $2) END AS leeway FROM (
                SELECT *, $4 AND EXISTS (SELECT FROM %2$s s
                    WHERE s.id = d.id AND ST_Covers(s.shape, d.shape) OFFSET 0) AS at_home
                FROM (SELECT id, shape FROM %1$s d WHERE $3 IS NULL OR id = ANY ($3) OFFSET 0) d OFFSET 0) d),
        added AS (
            INSERT INTO mapaccord.candidate (layer_id, derived_id, source_id, kind, score, weight, at_home)
            SELECT ($1).id, id, id, 'overlap', 1, 1, true FROM derived WHERE at_home
            UNION ALL
            SELECT ($1).id, d.id, near.ids[m.source], m.kind, m.score, m.weight, false
            FROM derived d, LATERAL (
                SELECT array_agg(s.id ORDER BY s.id) AS ids, array_agg(s.shape ORDER BY s.id) AS shapes
                FROM %2$s s WHERE s.box && ST_Expand(d.shape, d.leeway)) near,
                mapaccord._match_shape(d.shape, near.shapes, d.leeway) m
            WHERE NOT d.at_home),
        widened AS (
            UPDATE mapaccord.layer SET leeway = greatest(leeway, (SELECT max(leeway) FROM derived)) WHERE id = ($1).id)
        SELECT ARRAY(SELECT source_id FROM gone WHERE $3 IS NOT NULL)
        $sql$, mapaccord._shapes_sql(layer.id, source.id), mapaccord._shapes_sql(source.id, source.id))
    INTO former USING layer, source, derived_ids, layer.id_column IS NOT NULL AND source.id_column IS NOT NULL;
    RETURN former;
END $$;
COMMENT ON FUNCTION mapaccord._match_geometry IS
    'Renews what the geometry says of some derived features. Returns the sources that it had named.';

CREATE FUNCTION mapaccord._entangled(layer mapaccord.layer, derived_ids text[], source_ids text[]) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE reached (is_derived, id) AS (
            SELECT true, unnest(derived_ids) COLLATE "C" UNION SELECT false, unnest(_entangled.source_ids)
            UNION
            SELECT NOT r.is_derived, next.id FROM reached r, LATERAL (
                SELECT source_id FROM mapaccord.candidate
                WHERE r.is_derived AND derived_id = r.id AND layer_id = layer.id
                UNION ALL
                SELECT derived_id FROM mapaccord.candidate
                WHERE NOT r.is_derived AND source_id = r.id AND layer_id = layer.id
                UNION ALL
                SELECT r.id WHERE layer.lineage = 'ids') next (id))
        SELECT id FROM reached WHERE is_derived
        UNION
        SELECT derived_id FROM mapaccord.lineage_correction c
        WHERE layer_id = layer.id AND c.source_ids && _entangled.source_ids);
END $$;
COMMENT ON FUNCTION mapaccord._entangled IS 'The derived features whose links may change with those of some features.';

CREATE TYPE mapaccord._link AS (
    derived_id text COLLATE "C", source_id text COLLATE "C", method text, score double precision);
COMMENT ON TYPE mapaccord._link IS 'A link that was found.';

CREATE FUNCTION mapaccord._links_by_column(layer mapaccord.layer, scope text[]) RETURNS SETOF mapaccord._link
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    -- A value is read as a list only if it is no id as it stands.
    RETURN QUERY EXECUTE format($sql$
        SELECT DISTINCT derived_id, source_id, 'column', NULL::float8 FROM (
            SELECT c.*, bool_or(kind = 'value') OVER (PARTITION BY %I) AS value_is_id
            FROM mapaccord.candidate c JOIN %s d ON d.id = c.derived_id JOIN %s s ON s.id = c.source_id
            WHERE c.layer_id = $1 AND ($2 IS NULL OR c.derived_id = ANY ($2))) named
        WHERE kind = 'value' OR NOT value_is_id
        $sql$,
        CASE WHEN (mapaccord._link_holder(layer)).id = layer.id THEN 'derived_id' ELSE 'source_id' END,
        mapaccord._shapes_sql(layer.id, layer.id), mapaccord._shapes_sql(layer.source_layer_id, layer.source_layer_id))
    USING layer.id, scope;
END $$;
COMMENT ON FUNCTION mapaccord._links_by_column IS 'The links that the link column names, between features that exist.';

CREATE FUNCTION mapaccord._twins(layer mapaccord.layer, scope text[])
RETURNS TABLE (id text, rivals mapaccord._link[], borne_out boolean)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY EXECUTE format($sql$
        WITH overlap AS (
            SELECT * FROM mapaccord.candidate
            WHERE layer_id = ($1).id AND kind = 'overlap' AND ($3 IS NULL OR derived_id = ANY ($3))),
        confirmed AS (
            SELECT derived_id AS id FROM overlap GROUP BY derived_id
            HAVING sum(weight) FILTER (WHERE source_id = derived_id) >= 0.8 * sum(weight)),
        contested AS (
            SELECT derived_id AS id, array_agg((derived_id, source_id, kind, score)::mapaccord._link) AS rivals,
                   max(score) FILTER (WHERE source_id <> derived_id) >= 0.8 AS convincing
            FROM overlap o WHERE NOT EXISTS (SELECT FROM confirmed WHERE id = o.source_id)
            GROUP BY derived_id HAVING bool_or(source_id <> derived_id)),
        twin AS (
            SELECT d.id, rivals, confirmed.id IS NOT NULL OR convincing IS NOT TRUE AND ST_DWithin(
                d.shape, s.shape,
                    mapaccord._displacement(d.shape, ($1).scale, $2) + mapaccord._diagonal(d.shape)) AS borne_out
            FROM %s d JOIN %s s USING (id) LEFT JOIN confirmed USING (id) LEFT JOIN contested USING (id)
            WHERE $3 IS NULL OR d.id = ANY ($3) OFFSET 0)
        SELECT id, CASE WHEN NOT borne_out THEN rivals END, borne_out FROM twin
        $sql$,
        mapaccord._shapes_sql(layer.id, layer.source_layer_id),
        mapaccord._shapes_sql(layer.source_layer_id, layer.source_layer_id))
    USING layer, mapaccord._layer(layer.source_layer_id), scope;
END $$;
COMMENT ON FUNCTION mapaccord._twins IS
    'The derived features that share an id with a source. Rivals are free sources that one lies on instead. '
    'The id is borne out if it lies on that source, or is near it and fits no rival well.';

CREATE FUNCTION mapaccord._links_by_geometry(layer mapaccord.layer, scope text[]) RETURNS SETOF mapaccord._link
LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
BEGIN
    UPDATE mapaccord.candidate SET chosen = false
    WHERE layer_id = layer.id AND chosen AND (scope IS NULL OR derived_id = ANY (scope));
    -- Displaced features pair off with free sources, those that are each other's best first.
    LOOP
        WITH mine AS MATERIALIZED (
            SELECT ctid AS place, *, kind = 'overlap' OR chosen AS taken FROM mapaccord.candidate
            WHERE layer_id = layer.id AND (scope IS NULL OR derived_id = ANY (scope))),
        ranked AS (
            SELECT place, taken,
                   row_number() OVER (PARTITION BY derived_id ORDER BY score DESC, source_id) AS ours,
                   row_number() OVER (PARTITION BY source_id ORDER BY score DESC, derived_id) AS theirs
            FROM (
                SELECT *, bool_or(taken) OVER (PARTITION BY derived_id)
                    OR bool_or(taken) OVER (PARTITION BY source_id) AS closed
                FROM mine) known
            WHERE NOT closed)
        UPDATE mapaccord.candidate SET chosen = true
        WHERE ctid = ANY (ARRAY(SELECT place FROM ranked WHERE ours = 1 AND theirs = 1));
        EXIT WHEN NOT FOUND;
    END LOOP;
    RETURN QUERY SELECT derived_id, source_id, kind, score FROM mapaccord.candidate
        WHERE layer_id = layer.id AND (kind = 'overlap' OR chosen) AND (scope IS NULL OR derived_id = ANY (scope));
END $$;
COMMENT ON FUNCTION mapaccord._links_by_geometry IS 'The links that overlap supports, and then nearness.';

CREATE FUNCTION mapaccord._found_links(layer mapaccord.layer, scope text[]) RETURNS SETOF mapaccord._link
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF layer.lineage = 'column' THEN
        RETURN QUERY SELECT * FROM mapaccord._links_by_column(layer, scope);
    ELSIF layer.lineage = 'ids' THEN
        RETURN QUERY SELECT link.* FROM mapaccord._twins(layer, scope) t,
            unnest(coalesce(t.rivals, ARRAY[(t.id, t.id, 'ids', NULL)::mapaccord._link])) link;
    ELSE
        RETURN QUERY SELECT * FROM mapaccord._links_by_geometry(layer, scope);
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._found_links IS 'The links that the layer''s way of finding lineage gives.';

CREATE FUNCTION mapaccord._lineage_method(layer mapaccord.layer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    tally record;
BEGIN
    IF layer.link_column IS NOT NULL THEN
        RETURN 'column';
    ELSIF layer.id_column IS NULL OR (mapaccord._layer(layer.source_layer_id)).id_column IS NULL THEN
        RETURN 'geometry';
    END IF;
    EXECUTE format($sql$
        SELECT (SELECT count(geom) FROM mapaccord.%I) AS features, count(*) FILTER (WHERE borne_out) AS borne_out,
               count(rivals) AS contested, count(*) AS twins
        FROM mapaccord._twins($1, NULL)$sql$, layer.storage) INTO tally USING layer;
    -- Ids that were once borne out stay in use while most are shared and uncontested, so that
    -- a feature that is moved far away is judged and not just unlinked.
    IF tally.features = 0 THEN
        RETURN coalesce(layer.lineage, 'ids');
    ELSIF 2 * tally.borne_out > tally.features
        OR layer.lineage = 'ids' AND 2 * (tally.twins - tally.contested) > tally.features THEN
        RETURN 'ids';
    ELSIF 2 * tally.twins > tally.features AND layer.lineage IS DISTINCT FROM 'geometry' THEN
        RAISE WARNING 'Most ids of % are in its source too, but the geometry does not bear them out. '
            'If they are right, add --link %.',
            layer.name, layer.id_column USING ERRCODE = '01MA1';
    END IF;
    RETURN 'geometry';
END $$;
COMMENT ON FUNCTION mapaccord._lineage_method IS
    'Whether a layer''s lineage comes from a column, shared ids or geometry.';

CREATE FUNCTION mapaccord._store_links(
    layer mapaccord.layer, scope text[], OUT derived_ids text[], OUT source_ids text[])
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format($sql$
        WITH corrected AS (
            SELECT * FROM mapaccord.lineage_correction
            WHERE layer_id = ($1).id AND ($2 IS NULL OR derived_id = ANY ($2))),
        wanted AS MATERIALIZED (
            SELECT * FROM mapaccord._found_links($1, $2) WHERE derived_id NOT IN (SELECT derived_id FROM corrected)
            UNION ALL
            SELECT d.id, s.id, 'manual', NULL
            FROM corrected c JOIN %s d ON d.id = c.derived_id JOIN %s s ON s.id = ANY (c.source_ids)),
        gone AS (
            DELETE FROM mapaccord.lineage k WHERE layer_id = ($1).id AND ($2 IS NULL OR derived_id = ANY ($2))
            AND (derived_id, source_id) IN (
                SELECT derived_id, source_id FROM mapaccord.lineage
                WHERE layer_id = ($1).id AND ($2 IS NULL OR derived_id = ANY ($2))
                EXCEPT SELECT derived_id, source_id FROM wanted)
            RETURNING derived_id, source_id),
        added AS (
            INSERT INTO mapaccord.lineage AS k (layer_id, derived_id, source_id, subject, method, score)
            SELECT ($1).id, derived_id, source_id, source_id, method, score FROM wanted
            ON CONFLICT (derived_id, layer_id, source_id) DO UPDATE SET method = excluded.method, score = excluded.score
            WHERE (k.method, k.score) IS DISTINCT FROM (excluded.method, excluded.score)
            RETURNING derived_id, source_id)
        SELECT coalesce(array_agg(derived_id), '{}'), coalesce(array_agg(source_id), '{}')
        FROM (TABLE gone UNION ALL TABLE added) changed WHERE $2 IS NOT NULL
        $sql$,
        mapaccord._shapes_sql(layer.id, layer.id), mapaccord._shapes_sql(layer.source_layer_id, layer.source_layer_id))
    INTO derived_ids, source_ids USING layer, scope;
END $$;
COMMENT ON FUNCTION mapaccord._store_links IS
    'Makes the stored links those that are found, or that the user set. Returns the ends of the links that changed.';

CREATE FUNCTION mapaccord._group_links(layer mapaccord.layer, scope text[], source_ids text[]) RETURNS text[]
LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    members text[];
BEGIN
    EXECUTE format($sql$
        WITH link AS MATERIALIZED (
            SELECT *, count(*) OVER (PARTITION BY derived_id) AS sources FROM mapaccord.lineage
            WHERE layer_id = $1 AND ($2 IS NULL OR derived_id = ANY ($2))),
        sharing AS (
            SELECT k.derived_id, count(*) > 1
                AND bool_and(ST_Dimension(d.shape) = 1 AND ST_Dimension(s.shape) = 2) AS shared
            FROM link k JOIN %s d ON d.id = k.derived_id JOIN %s s ON s.id = k.source_id
            WHERE k.sources > 1 OR k.shared GROUP BY k.derived_id)
        UPDATE mapaccord.lineage k SET shared = s.shared FROM sharing s
        WHERE k.layer_id = $1 AND k.derived_id = s.derived_id AND k.shared <> s.shared
        $sql$,
        mapaccord._shapes_sql(layer.id, layer.id), mapaccord._shapes_sql(layer.source_layer_id, layer.source_layer_id))
    USING layer.id, scope;

    IF scope IS NOT NULL THEN
        members := ARRAY(
            WITH RECURSIVE member (id) AS (
                SELECT source_id FROM mapaccord.lineage WHERE layer_id = layer.id AND derived_id = ANY (scope)
                UNION SELECT unnest(source_ids)
                UNION
                SELECT other.source_id FROM member, LATERAL (
                    SELECT b.source_id FROM mapaccord.lineage a JOIN mapaccord.lineage b USING (derived_id, layer_id)
                    WHERE a.source_id = member.id AND layer_id = layer.id AND NOT a.shared OFFSET 0) other)
            TABLE member);
    END IF;
    UPDATE mapaccord.lineage SET subject = source_id
    WHERE layer_id = layer.id AND subject <> source_id AND (members IS NULL OR source_id = ANY (members));
    -- The lowest id spreads through each group of sources that derived features tie together.
    LOOP
        WITH lowest AS MATERIALIZED (
            SELECT source_id, min(tied) AS subject FROM (
                SELECT source_id, subject, min(subject) OVER (PARTITION BY derived_id) AS tied FROM mapaccord.lineage
                WHERE layer_id = layer.id AND NOT shared AND (members IS NULL OR source_id = ANY (members))) link
            WHERE tied < subject GROUP BY source_id)
        UPDATE mapaccord.lineage k SET subject = lowest.subject FROM lowest
        WHERE k.source_id = lowest.source_id AND k.layer_id = layer.id;
        EXIT WHEN NOT FOUND;
    END LOOP;
    RETURN members;
END $$;
COMMENT ON FUNCTION mapaccord._group_links IS
    'Works out which lines are shared out and which sources are judged as one. Returns the sources that it looked at.';

CREATE FUNCTION mapaccord._relink(
    derived mapaccord.layer, derived_ids text[], source_ids text[], source_boxes geometry[])
RETURNS text[] LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    whole boolean := derived_ids IS NULL OR source_ids IS NULL;
    suspects text[] := derived_ids;
    former_sources text[] := '{}';
    changed record;
BEGIN
    IF whole THEN
        PERFORM mapaccord._read_link_column(derived, NULL, NULL) WHERE derived.link_column IS NOT NULL;
        PERFORM mapaccord._match_geometry(derived, NULL) WHERE derived.link_column IS NULL;
        ANALYZE (SKIP_LOCKED) mapaccord.candidate;
    ELSIF derived.link_column IS NOT NULL THEN
        suspects := suspects || mapaccord._read_link_column(derived, derived_ids, source_ids);
    ELSE
        suspects := suspects || mapaccord._derived_near(derived, source_ids, source_boxes);
        former_sources := mapaccord._match_geometry(derived, suspects);
    END IF;

    -- Choosing the method reads the whole derived, so a small edit to a large one does not.
    IF whole OR derived.features < 1000 + 2 * cardinality(suspects) THEN
        derived.lineage := mapaccord._lineage_method(derived);
        UPDATE mapaccord.layer SET lineage = derived.lineage
        WHERE id = derived.id AND lineage IS DISTINCT FROM derived.lineage;
        whole := whole OR FOUND;
    END IF;
    IF whole THEN
        PERFORM mapaccord._store_links(derived, NULL);
        ANALYZE (SKIP_LOCKED) mapaccord.lineage;
        RETURN mapaccord._group_links(derived, NULL, NULL);
    END IF;

    changed := mapaccord._store_links(derived, mapaccord._entangled(derived, suspects, source_ids || former_sources));
    RETURN mapaccord._group_links(
        derived,
        derived_ids || changed.derived_ids
            || ARRAY(SELECT derived_id FROM mapaccord.lineage
                WHERE layer_id = derived.id AND source_id = ANY (source_ids)),
        changed.source_ids);
END $$;
COMMENT ON FUNCTION mapaccord._relink IS
    'Brings a derived layer''s lineage up to date after some features changed, or all for NULL. '
    'Returns the keys of the subjects that changed, or NULL for all.';

CREATE FUNCTION mapaccord._share_out(line geometry, areas geometry[]) RETURNS TABLE (area bigint, share geometry)
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
BEGIN ATOMIC
    WITH owner AS (SELECT * FROM unnest(areas) WITH ORDINALITY AS owner (shape, number)),
    edge AS (SELECT ST_CollectionExtract(ST_Collect(ST_Boundary(ST_CollectionExtract(shape, 3))), 2) AS lines
        FROM owner),
    -- Off the edges and along them: together the whole line, cut at the same points for every area.
    stretch AS (
        SELECT part.geom, (
            SELECT count(DISTINCT (SELECT number FROM owner ORDER BY ST_Distance(tip, shape), number LIMIT 1)) > 1
            FROM unnest(ARRAY[ST_StartPoint(part.geom), ST_EndPoint(part.geom)]) tip
            WHERE NOT EXISTS (SELECT FROM owner
                WHERE ST_Intersects(shape, ST_LineInterpolatePoint(part.geom, 0.5)))) AS bridges
        FROM edge, unnest(ARRAY[ST_Difference(line, edge.lines), ST_Intersection(line, edge.lines)]) AS cut,
             ST_Dump(cut) AS part
        WHERE ST_Length(part.geom) > 0),
    -- A stretch across the gap between two areas is halved between them.
    piece AS (
        SELECT row_number() OVER () AS number, half AS geom FROM stretch, unnest(CASE WHEN bridges
            THEN ARRAY[ST_LineSubstring(geom, 0, 0.5), ST_LineSubstring(geom, 0.5, 1)] ELSE ARRAY[geom] END) half),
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

CREATE FUNCTION mapaccord._subjects_sql(layer_id integer, frame_id integer, condition text) RETURNS text
LANGUAGE sql STABLE
RETURN format($sql$
    WITH counted AS MATERIALIZED (
        SELECT subject, source_id, derived_id, shared, NOT shared AND count(*) OVER (PARTITION BY subject) = 1 AS alone
        FROM mapaccord.lineage WHERE layer_id = %1$s AND %4$s),
    link AS MATERIALIZED (SELECT * FROM counted WHERE NOT alone),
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
        SELECT subject, array_agg(shape ORDER BY id) AS shapes FROM piece GROUP BY 1),
    source AS (
        SELECT k.subject, array_agg(s.id ORDER BY s.id) AS ids, array_agg(s.shape ORDER BY s.id) AS shapes
        FROM (SELECT DISTINCT subject, source_id FROM link) k JOIN %3$s s ON s.id = k.source_id GROUP BY 1)
    SELECT subject AS key, CASE WHEN cardinality(s.ids) > 1 THEN s.ids END AS parts,
           CASE WHEN cardinality(s.shapes) = 1 THEN s.shapes[1] ELSE mapaccord._combine(s.shapes) END AS source,
           CASE WHEN cardinality(d.shapes) = 1 THEN d.shapes[1] ELSE mapaccord._combine(d.shapes) END AS derived
    FROM source s JOIN derived d USING (subject)
    UNION ALL
    SELECT subject, NULL, s.shape, d.shape
    FROM counted k JOIN %3$s s ON s.id = k.source_id JOIN %2$s d ON d.id = k.derived_id WHERE alone
    $sql$,
    layer_id,
    mapaccord._shapes_sql(layer_id, frame_id),
    mapaccord._shapes_sql((mapaccord._layer(layer_id)).source_layer_id, frame_id),
    condition);
COMMENT ON FUNCTION mapaccord._subjects_sql IS
    'The query of _subjects, for the links that meet a condition. Most subjects are one link, and are spared the rest.';

CREATE FUNCTION mapaccord._subjects(layer_id integer, frame_id integer, keys text[])
RETURNS TABLE (key text, parts text[], source geometry, derived geometry)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY EXECUTE mapaccord._subjects_sql(layer_id, frame_id, '($1::text[] IS NULL OR subject = ANY ($1))')
    USING keys;
END $$;
COMMENT ON FUNCTION mapaccord._subjects IS
    'A derived layer''s subjects with the given keys, or all for NULL, in the coordinate system of the frame layer.';

CREATE FUNCTION mapaccord._side(layer_id integer, derived_layer_id integer, frame_id integer, keys text[])
RETURNS TABLE (key text, parts text[], source geometry, derived geometry)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    IF derived_layer_id IS NULL THEN
        RETURN QUERY EXECUTE format(
            'SELECT id, NULL::text[], shape, shape FROM (SELECT id, shape FROM %s f WHERE id = ANY ($1) OFFSET 0) f',
            mapaccord._shapes_sql(layer_id, frame_id)) USING keys;
    ELSE
        RETURN QUERY SELECT * FROM mapaccord._subjects(derived_layer_id, frame_id, keys);
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._side IS
    'Subjects by key, of a derived layer or of one that did not change, whose features are their own derived shapes.';

CREATE FUNCTION mapaccord._near(
    layer_id integer, derived_layer_id integer, frame mapaccord.layer, probe_keys text[], boxes geometry[])
RETURNS TABLE (probe_key text, key text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    -- OFFSET 0 holds the planner to one index look-up for each box.
    search constant text := $sql$
        SELECT probe.key, %s FROM unnest($1, $2) probe (key, box), LATERAL (
            SELECT id FROM %s f WHERE f.box && mapaccord._probe(probe.box, $3, %s) OFFSET 0) f %s$sql$;
    link constant text := 'JOIN mapaccord.lineage k ON k.%s = f.id AND k.layer_id = ($5).id';
    source_shapes text := mapaccord._shapes_sql(layer_id, frame.id);
BEGIN
    RETURN QUERY EXECUTE CASE WHEN derived_layer_id IS NULL THEN format(search, 'f.id', source_shapes, '$4', '') ELSE
        format(search, 'k.subject', source_shapes, '$4', format(link, 'source_id')) || ' UNION ' ||
        format(search, 'k.subject', mapaccord._shapes_sql(derived_layer_id, frame.id), '$5', format(link, 'derived_id'))
    END USING probe_keys, boxes, frame, mapaccord._layer(layer_id), mapaccord._layer(derived_layer_id);
END $$;
COMMENT ON FUNCTION mapaccord._near IS 'For each box, the keys of the subjects that may be in it, before or after.';
CREATE TABLE mapaccord.consistency_check (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL UNIQUE,
    layer_id integer NOT NULL REFERENCES mapaccord.layer,
    method text NOT NULL,
    tolerance double precision NOT NULL,
    mode text NOT NULL DEFAULT 'off',
    view_srid integer,
    judged_at timestamptz
);
CALL mapaccord._describe('mapaccord.consistency_check', 'The catalogue of checks.', '{
    "id": "The key.",
    "name": "The name that the user gave.",
    "layer_id": "The derived layer that is checked.",
    "method": "The method that decides the findings.",
    "tolerance": "In metres on the ground.",
    "mode": "How it is kept current: off, deferred, immediate or reject.",
    "view_srid": "The SRID of its view and its verdicts, which is that of the layer''s source when it was last judged.",
    "judged_at": "When it was last judged."}');

CREATE TABLE mapaccord.neighbour (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    check_id integer NOT NULL REFERENCES mapaccord.consistency_check ON DELETE CASCADE,
    position smallint NOT NULL,
    layer_id integer NOT NULL REFERENCES mapaccord.layer,
    derived_layer_id integer REFERENCES mapaccord.layer,
    CONSTRAINT one_of_each_neighbour UNIQUE NULLS NOT DISTINCT (check_id, layer_id, derived_layer_id)
);
CALL mapaccord._describe('mapaccord.neighbour', 'What each check''s layer is checked against.', '{
    "id": "The key.",
    "check_id": "The check.",
    "position": "The order in which the neighbours were given.",
    "layer_id": "The neighbour at the source''s scale.",
    "derived_layer_id": "Its derived form, if it was generalised too."}');

CREATE TABLE mapaccord.verdict (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    check_id integer NOT NULL,
    run_id bigint NOT NULL,
    neighbour_id integer NOT NULL,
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
    geom geometry(Point),
    waiver_id integer
);
CREATE INDEX ON mapaccord.verdict (check_id, run_id);
CREATE INDEX ON mapaccord.verdict (subject);
CREATE INDEX ON mapaccord.verdict (other_subject);
CREATE INDEX ON mapaccord.verdict USING gist (geom) WHERE geom IS NOT NULL;
CALL mapaccord._describe('mapaccord.verdict', 'One row for each pair that is in contact before or after.', '{
    "id": "The key.",
    "check_id": "The check. No foreign key, for the speed of bulk writes.",
    "run_id": "The run that judged it.",
    "neighbour_id": "The neighbour that the other feature belongs to.",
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
    "geom": "A point on the trouble.",
    "waiver_id": "The waiver that accepts the finding."}');

CREATE TABLE mapaccord.pending (
    check_id integer NOT NULL REFERENCES mapaccord.consistency_check ON DELETE CASCADE,
    side integer NOT NULL,
    key text COLLATE "C" NOT NULL,
    PRIMARY KEY (check_id, side, key)
);
CALL mapaccord._describe('mapaccord.pending', 'The subjects whose pairs have to be judged again.', '{
    "check_id": "The check.",
    "side": "The neighbour that the subject belongs to, or 0 for the checked layer.",
    "key": "The subject, or the empty string for the whole check."}');

CREATE VIEW mapaccord._reading AS
SELECT DISTINCT c.id AS check_id, c.mode, read.layer_id
FROM mapaccord.consistency_check c
JOIN mapaccord.layer l ON l.id = c.layer_id JOIN mapaccord.neighbour n ON n.check_id = c.id,
LATERAL (VALUES (l.id), (l.source_layer_id), (n.layer_id), (n.derived_layer_id)) read (layer_id)
WHERE read.layer_id IS NOT NULL;
CALL mapaccord._describe('mapaccord._reading', 'Every layer that each check reads.', '{
    "check_id": "The check.", "mode": "How it is kept current.", "layer_id": "The layer."}');

CREATE FUNCTION mapaccord._layers_of(check_id integer) RETURNS integer[]
LANGUAGE sql STABLE RETURN ARRAY(SELECT layer_id FROM mapaccord._reading r WHERE r.check_id = _layers_of.check_id);
COMMENT ON FUNCTION mapaccord._layers_of IS 'The ids of the layers that a check reads.';

CREATE FUNCTION mapaccord._check_named(wanted text) RETURNS mapaccord.consistency_check
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    named constant mapaccord.consistency_check := (SELECT c FROM mapaccord.consistency_check c WHERE name = wanted);
BEGIN
    IF named.id IS NULL THEN
        RAISE 'The database has no check named %.', quote_nullable(wanted) USING ERRCODE = 'MA002',
            HINT = mapaccord._it_has(ARRAY(SELECT name FROM mapaccord.consistency_check ORDER BY name));
    END IF;
    RETURN named;
END $$;
COMMENT ON FUNCTION mapaccord._check_named IS 'The check with a name, or an error that lists the checks.';

CREATE FUNCTION mapaccord._shown_id(subject text, parts text[]) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE RETURN coalesce(array_to_string(parts, ','), subject);
COMMENT ON FUNCTION mapaccord._shown_id IS
    'A subject as users see it: its source''s id, or its sources'' ids joined by commas.';
CREATE FUNCTION mapaccord._require_settings(method text, tolerance double precision) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
BEGIN
    IF method IN ('comparison', 'distance', 'union', 'hybrid') IS NOT TRUE THEN
        RAISE '% is no method. Expected one of: comparison, distance, union, hybrid.', quote_nullable(method)
            USING ERRCODE = 'MA001';
    ELSIF (tolerance >= 0 AND tolerance < 'Infinity') IS NOT TRUE THEN
        RAISE 'Expected a tolerance of 0 or more metres, but got %.', tolerance USING ERRCODE = 'MA001';
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._require_settings IS 'Refuses an unknown method or an impossible tolerance.';

CREATE FUNCTION mapaccord._derived_layer(name text) RETURNS mapaccord.layer
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    derived constant mapaccord.layer := mapaccord._layer_named(name);
BEGIN
    IF derived.source_layer_id IS NULL THEN
        RAISE '% is not a derived layer, so it has no source to be compared with.', name USING ERRCODE = 'MA001',
            HINT = 'Load or attach the generalised layer with --from, and name that one.';
    END IF;
    RETURN derived;
END $$;
COMMENT ON FUNCTION mapaccord._derived_layer IS 'The layer with a name, or an error if it has no source.';

CREATE FUNCTION mapaccord._neighbour_named(
    wanted text, checked text, OUT layer_id integer, OUT derived_layer_id integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    source_name constant text := substring(wanted FROM '(.*):');
    derived mapaccord.layer;
BEGIN
    IF source_name IS NULL AND wanted IS DISTINCT FROM checked THEN
        layer_id := (mapaccord._layer_named(wanted)).id;
        RETURN;
    END IF;
    derived := mapaccord._derived_layer(split_part(wanted, ':', -1));
    layer_id := derived.source_layer_id;
    derived_layer_id := derived.id;
    IF source_name IS NOT NULL AND (mapaccord._layer_named(source_name)).id <> layer_id THEN
        RAISE '% says that % derives from %, but it derives from %.',
            wanted, derived.name, source_name, (mapaccord._layer(layer_id)).name USING ERRCODE = 'MA001';
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._neighbour_named IS 'The layers of a neighbour given as LAYER or LAYER:DERIVED.';

CREATE FUNCTION mapaccord._define_check(name text, layer text, against text[], method text, tolerance double precision)
RETURNS integer LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    checked constant mapaccord.layer := mapaccord._derived_layer(layer);
    defined integer;
    kept integer[];
BEGIN
    PERFORM mapaccord._claim_name(name, 'check'), mapaccord._require_settings(method, tolerance);
    against := coalesce(nullif(against, '{}'), ARRAY[layer]);
    PERFORM mapaccord._reread(ARRAY[checked.id, checked.source_layer_id] || ARRAY(
        SELECT unnest(ARRAY[n.layer_id, n.derived_layer_id])
        FROM unnest(against) wanted, mapaccord._neighbour_named(wanted, layer) n));

    -- The verdicts on another layer go with the neighbours: they say nothing about this one.
    DELETE FROM mapaccord.neighbour n USING mapaccord.consistency_check c
    WHERE c.name = name AND c.layer_id <> checked.id AND n.check_id = c.id;
    INSERT INTO mapaccord.consistency_check (name, layer_id, method, tolerance) VALUES (name, checked.id, method,
        tolerance)
    ON CONFLICT ON CONSTRAINT consistency_check_name_key
    DO UPDATE SET layer_id = excluded.layer_id, method = excluded.method, tolerance = excluded.tolerance
    RETURNING id INTO defined;

    WITH saved AS (
        INSERT INTO mapaccord.neighbour (check_id, position, layer_id, derived_layer_id)
        SELECT defined, min(position), n.layer_id, n.derived_layer_id
        FROM unnest(against) WITH ORDINALITY given (wanted, position), mapaccord._neighbour_named(wanted, layer) n
        GROUP BY n.layer_id, n.derived_layer_id
        ON CONFLICT ON CONSTRAINT one_of_each_neighbour DO UPDATE SET position = excluded.position RETURNING id)
    SELECT array_agg(id) INTO kept FROM saved;
    DELETE FROM mapaccord.neighbour WHERE check_id = defined AND id <> ALL (kept);
    DELETE FROM mapaccord.verdict WHERE check_id = defined AND neighbour_id <> ALL (kept);
    INSERT INTO mapaccord.pending VALUES (defined, 0, '') ON CONFLICT DO NOTHING;
    RETURN defined;
END $$;
COMMENT ON FUNCTION mapaccord._define_check IS 'Stores a check in place of any of that name, with all of it pending.';

CREATE FUNCTION mapaccord._rule(
    before integer, after integer, several boolean, other_before integer, other_after integer, other_several boolean,
    OUT rule text, OUT other_leads boolean)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    aggregated constant boolean := several AND after > 0;
    other_aggregated constant boolean := other_several AND other_after > 0;
BEGIN
    rule := CASE
        WHEN aggregated OR other_aggregated THEN 'aggregated'
        WHEN before = after AND other_before = other_after THEN 'same_dimension'
        WHEN before < after OR other_before < other_after THEN 'enlarged'
        WHEN greatest(after, other_after) < 2 THEN 'no_area_left'
        WHEN least(after, other_after) = 0 THEN 'collapsed_to_point'
        ELSE 'collapsed_to_line' END;
    other_leads := rule LIKE 'collapsed%' AND other_after < other_before OR other_aggregated AND NOT aggregated;
END $$;
COMMENT ON FUNCTION mapaccord._rule IS
    'The case that a pair falls under, from its dimensions, and whether it is seen from the neighbour''s side.';

CREATE FUNCTION mapaccord._gains(before text, after text) RETURNS bit(3)
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN mapaccord._reach(mapaccord._bits(after)) & ~mapaccord._reach(mapaccord._bits(before));
COMMENT ON FUNCTION mapaccord._gains IS 'The reach that the second matrix has and the first lacks.';

CREATE FUNCTION mapaccord._in_contact(matrix text) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN matrix NOT LIKE 'FF_FF____';
COMMENT ON FUNCTION mapaccord._in_contact IS 'Whether the two shapes have a common point.';

CREATE FUNCTION mapaccord._methods(
    before bit(9), after bit(9), OUT by_comparison boolean, OUT by_distance boolean, OUT by_union boolean,
        OUT distance smallint)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    distance := bit_count(before # after);
    by_comparison := before::bit(6) = after::bit(6);
    by_distance := distance <= (SELECT min(bit_count(before # bits)) FROM mapaccord._line_relation);
    by_union := mapaccord._reach(before) = mapaccord._reach(after);
END $$;
COMMENT ON FUNCTION mapaccord._methods IS
    'What each method makes of an area that collapsed to a line, against an area.';

CREATE FUNCTION mapaccord._decide(verdict mapaccord.verdict, both_derived boolean, method text, excused boolean)
RETURNS mapaccord.verdict LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    -- On the way in, swapped says that the neighbour leads.
    before constant text := CASE WHEN verdict.swapped THEN mapaccord._transpose(verdict.source_matrix)
        ELSE verdict.source_matrix END;
    after constant text := CASE WHEN verdict.swapped THEN mapaccord._transpose(verdict.derived_matrix)
        ELSE verdict.derived_matrix END;
    partner_before constant text := mapaccord._transpose(before);
    partner_after constant text := CASE WHEN both_derived THEN mapaccord._transpose(after) ELSE partner_before END;
    gains constant bit(3) := mapaccord._gains(before, after);
    losses constant bit(3) := mapaccord._gains(after, before);
    partner_gains constant bit(3) := mapaccord._gains(partner_before, partner_after);
    by_contact constant boolean := verdict.rule = 'no_area_left';
    methods record;
    changes bit(3);
BEGIN
    IF verdict.rule = 'collapsed_to_line' THEN
        methods := mapaccord._methods(mapaccord._bits(before), mapaccord._bits(after));
        verdict.by_comparison := methods.by_comparison;
        verdict.by_distance := methods.by_distance;
        verdict.by_union := methods.by_union;
        verdict.distance := methods.distance;
    END IF;
    verdict.gained := CASE WHEN by_contact THEN mapaccord._in_contact(after) AND NOT mapaccord._in_contact(before)
        ELSE (gains | partner_gains) <> B'000' AND NOT excused END;
    IF (CASE verdict.rule
        WHEN 'aggregated' THEN NOT verdict.gained AND losses = B'000'
        WHEN 'same_dimension' THEN mapaccord._bits(before) = mapaccord._bits(after)
        WHEN 'enlarged' THEN (gains | losses) = B'000'
        WHEN 'no_area_left' THEN mapaccord._in_contact(before) = mapaccord._in_contact(after)
        WHEN 'collapsed_to_point' THEN gains = B'000'
        ELSE CASE method WHEN 'comparison' THEN verdict.by_comparison WHEN 'distance' THEN verdict.by_distance
            ELSE verdict.by_union END
    END) THEN
        verdict.finding := 'consistent';
        RETURN verdict;
    END IF;

    changes := CASE WHEN verdict.gained THEN gains ELSE losses END;
    IF verdict.gained AND gains = B'000' AND NOT by_contact THEN
        changes := partner_gains;
        verdict.swapped := NOT verdict.swapped;
    END IF;
    verdict.finding := CASE WHEN verdict.gained THEN 'conflict' ELSE 'weakened' END;
    verdict.cause := coalesce(
        CASE WHEN verdict.gained THEN 'gained ' ELSE 'lost ' END || CASE WHEN by_contact THEN 'contact'
            ELSE (ARRAY['interior', 'boundary', 'exterior'])[position(B'1' IN changes)] END,
        'changed contact');
    RETURN verdict;
END $$;
COMMENT ON FUNCTION mapaccord._decide IS
    'Completes a verdict that has its matrices and its rule. An aggregate is excused if its gains lie between its '
    'parts.';

CREATE VIEW mapaccord.rules AS
SELECT (a.position - 1) * 19 + l.position AS id, a.name AS source_relation, a.bits::text AS source_bits,
       'R' || l.position AS derived_relation, l.bits::text AS derived_bits, l.words AS derived_words,
       m.by_comparison, m.by_distance, m.by_union, m.by_union AS by_hybrid, m.distance,
       CASE WHEN m.by_union THEN 'consistent'
            WHEN (mapaccord._reach(l.bits) & ~mapaccord._reach(a.bits)) <> B'000' THEN 'conflict'
                ELSE 'weakened' END AS finding
FROM mapaccord._area_relation a, mapaccord._line_relation l, mapaccord._methods(a.bits, l.bits) m;
CALL mapaccord._describe('mapaccord.rules', 'The 8 x 19 rule table for an area collapsed to a line, against an area.',
    '{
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

CREATE TYPE mapaccord._subject AS (source geometry, derived geometry, several boolean);
COMMENT ON TYPE mapaccord._subject IS
    'One side of a pair: its shape before and after, and whether several sources became one.';

CREATE FUNCTION mapaccord._overlay(a geometry, b geometry, a_part integer, b_part integer) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    region geometry;
BEGIN
    a := CASE WHEN a_part = 1 THEN mapaccord._boundary(a) ELSE a END;
    b := CASE WHEN b_part = 1 THEN mapaccord._boundary(b) ELSE b END;
    region := CASE WHEN a_part = 2 THEN mapaccord._less(b, a) WHEN b_part = 2 THEN mapaccord._less(a, b)
        ELSE mapaccord._common(a, b) END;
    -- Shapes that touch only within the tolerance have no point in common.
    RETURN CASE WHEN ST_IsEmpty(region) THEN ST_ClosestPoint(a, b) ELSE region END;
END $$;
COMMENT ON FUNCTION mapaccord._overlay IS
    'The closure of the ground where a part of a meets a part of b: 0 interior, 1 boundary, 2 exterior.';

CREATE FUNCTION mapaccord._strays(
    a mapaccord._subject, b mapaccord._subject, a_gains bit(3), b_gains bit(3), slack double precision) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    width constant double precision := greatest(slack, 1e-7 * mapaccord._diagonal(a.derived));
    between_parts constant geometry := mapaccord._gather(ARRAY(
        SELECT mapaccord._less(ST_ConvexHull(s.source), s.source)
        FROM unnest(ARRAY[a, b]) s WHERE s.several AND ST_Dimension(s.derived) = 2), ST_SRID(a.source));
    allowed constant geometry :=
        ST_Buffer(ST_Collect(between_parts, mapaccord._common(a.source, b.source)), width, 'quad_segs=2');
    region geometry;
BEGIN
    FOR place IN 0..5 LOOP
        CONTINUE WHEN get_bit(a_gains || b_gains, place) = 0;
        region := CASE WHEN place < 3 THEN mapaccord._overlay(a.derived, b.derived, 0, place)
            ELSE mapaccord._overlay(b.derived, a.derived, 0, place - 3) END;
        IF ST_DWithin(region, between_parts, width) THEN
            region := mapaccord._less(region, allowed);
        END IF;
        IF NOT ST_IsEmpty(region) THEN
            RETURN region;
        END IF;
    END LOOP;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION mapaccord._strays IS
    'A region of an aggregate''s new reach that is not between its parts, or NULL.';

CREATE FUNCTION mapaccord._trouble(
    verdict mapaccord.verdict, a mapaccord._subject, b mapaccord._subject, OUT region geometry, OUT edge geometry)
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    before constant bit(9) := mapaccord._bits(verdict.source_matrix);
    after constant bit(9) := mapaccord._bits(verdict.derived_matrix);
    part constant integer := CASE split_part(verdict.cause, ' ', 2) WHEN 'boundary' THEN 1 WHEN 'exterior' THEN 2
        ELSE 0 END;
    is_new boolean := verdict.cause LIKE 'gained%';
    cell integer := CASE WHEN verdict.swapped THEN 3 * part ELSE part END;
    first geometry;
    second geometry;
BEGIN
    IF verdict.cause = 'changed contact' THEN
        SELECT telling, get_bit(after, telling) = 1 INTO cell, is_new
        FROM unnest(ARRAY[0, 1, 3, 4, 2, 6, 5, 7]) WITH ORDINALITY cells (telling, rank)
        WHERE get_bit(before # after, telling) = 1 ORDER BY 2 DESC, rank LIMIT 1;
    END IF;
    first := CASE WHEN is_new THEN a.derived ELSE a.source END;
    second := CASE WHEN is_new THEN b.derived ELSE b.source END;
    region := mapaccord._overlay(first, second, cell / 3, cell % 3);
    edge := mapaccord._boundary(CASE WHEN verdict.swapped THEN first ELSE second END);
END $$;
COMMENT ON FUNCTION mapaccord._trouble IS
    'What was gained, on the derived map, or lost, on the source; and the outline that tells it from a sliver.';

CREATE FUNCTION mapaccord._judge(
    a mapaccord._subject, b mapaccord._subject, both_derived boolean, method text, tolerance double precision,
    frame mapaccord.layer) RETURNS mapaccord.verdict
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    scale_before constant float8[] := mapaccord._scale_between(a.source, b.source, frame);
    scale constant float8[] := mapaccord._scale_between(a.derived, b.derived, frame);
    slack constant float8 := tolerance / greatest(scale[1], scale[2]);
    ruling constant record := mapaccord._rule(
        ST_Dimension(a.source), ST_Dimension(a.derived), a.several, ST_Dimension(b.source), ST_Dimension(b.derived),
            b.several);
    v mapaccord.verdict;
    a_gains bit(3);
    b_gains bit(3);
    strays geometry;
    excused boolean := false;
    trouble record;
BEGIN
    v.source_matrix := mapaccord._matrix(a.source, b.source,
        ARRAY[tolerance / scale_before[1], tolerance / scale_before[2]]);
    v.derived_matrix := mapaccord._matrix(a.derived, b.derived, ARRAY[tolerance / scale[1], tolerance / scale[2]]);
    v.rule := ruling.rule;
    v.swapped := ruling.other_leads;
    IF v.rule = 'aggregated' THEN
        a_gains := mapaccord._gains(v.source_matrix, v.derived_matrix);
        b_gains := CASE WHEN both_derived
            THEN mapaccord._gains(mapaccord._transpose(v.source_matrix), mapaccord._transpose(v.derived_matrix))
                ELSE B'000' END;
        IF (a_gains | b_gains) <> B'000' THEN
            strays := mapaccord._strays(a, b, a_gains, b_gains, slack);
            excused := strays IS NULL;
        END IF;
    END IF;
    v := mapaccord._decide(v, both_derived, method, excused);
    IF v.cause IS NULL THEN
        RETURN v;
    END IF;

    trouble := mapaccord._trouble(v, a, b);
    trouble.region := coalesce(strays, trouble.region);
    -- The largest piece that is no sliver.
    SELECT spot, mapaccord._diagonal(piece.geom, mapaccord._scale_between(spot, spot, frame)) AS size
        INTO v.geom, v.size
    FROM ST_Dump(CASE WHEN ST_GeometryType(trouble.region) = 'ST_MultiLineString' THEN ST_LineMerge(trouble.region)
                      ELSE trouble.region END) piece,
         LATERAL (SELECT CASE WHEN ST_Dimension(piece.geom) = 1 THEN ST_LineInterpolatePoint(piece.geom, 0.5)
                              ELSE ST_PointOnSurface(piece.geom) END AS spot OFFSET 0) spots
    WHERE NOT ST_IsEmpty(piece.geom)
    ORDER BY ST_DWithin(trouble.edge, spot, greatest(tolerance, 1e-6) / greatest(scale[1], scale[2])),
             size DESC, ST_X(spot), ST_Y(spot) LIMIT 1;
    RETURN v;
END $$;
COMMENT ON FUNCTION mapaccord._judge IS 'The verdict on one pair, without the ids.';

CREATE FUNCTION mapaccord.judge(
    source geometry, derived geometry, other geometry, other_derived geometry DEFAULT NULL,
    method text DEFAULT 'hybrid', tolerance double precision DEFAULT 0.001, aggregated boolean DEFAULT false)
RETURNS TABLE (
    source_matrix text, derived_matrix text, source_relation text, derived_relation text, rule text,
    by_comparison boolean, by_distance boolean, by_union boolean, distance smallint,
    finding text, reason text, size real, geom geometry)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    frame constant mapaccord.layer := mapaccord._frame(coalesce(ST_SRID(source), 0));
    shapes constant geometry[] := ARRAY(
        SELECT mapaccord._as_shape(CASE WHEN ST_SRID(g) * frame.srid = 0 THEN ST_SetSRID(g, frame.srid)
            ELSE ST_Transform(g, frame.srid) END)
        FROM unnest(ARRAY[source, derived, other, coalesce(other_derived, other)]) g);
BEGIN
    PERFORM mapaccord._require_settings(method, tolerance);
    IF array_position(shapes, NULL) IS NOT NULL THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT v.source_matrix, v.derived_matrix, mapaccord._relation_name(v.source_matrix), mapaccord._derived_relation(v),
           v.rule, v.by_comparison, v.by_distance, v.by_union, v.distance, v.finding,
           mapaccord._reason(v, 'The feature', 'the neighbour'), v.size, v.geom::geometry
    FROM mapaccord._judge(
        (shapes[1], shapes[2], aggregated), (shapes[3], shapes[4], false), other_derived IS NOT NULL, method, tolerance,
            frame) v;
END $$;
COMMENT ON FUNCTION mapaccord.judge IS
    'The verdict on a feature and a neighbour, each before and after. '
    'Leave out other_derived if the neighbour did not change. There is no row if a geometry is NULL or empty.';

CREATE TABLE mapaccord.waiver (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    check_id integer NOT NULL REFERENCES mapaccord.consistency_check ON DELETE CASCADE,
    other_layer text NOT NULL,
    source_id text NOT NULL,
    other_id text NOT NULL,
    fingerprint bytea NOT NULL,
    box geometry NOT NULL,
    note text NOT NULL,
    waived_by text NOT NULL DEFAULT session_user,
    waived_at timestamptz NOT NULL DEFAULT now(),
    CONSTRAINT one_waiver_a_pair UNIQUE (check_id, other_layer, fingerprint)
);
CREATE INDEX ON mapaccord.waiver USING gist (box);
CREATE INDEX ON mapaccord.verdict (waiver_id) WHERE waiver_id IS NOT NULL;
CALL mapaccord._describe('mapaccord.waiver', 'Findings that users have accepted.', '{
    "id": "The key.",
    "check_id": "The check.",
    "other_layer": "The neighbour''s layer, as verdicts name it.",
    "source_id": "The feature''s id when it was waived.",
    "other_id": "The neighbour''s id when it was waived.",
    "fingerprint": "A hash of both features'' shapes, before and after.",
    "box": "A box that the trouble is in.",
    "note": "Why it is accepted.",
    "waived_by": "The role that accepted it.",
    "waived_at": "When."}');

CREATE FUNCTION mapaccord._fingerprint(a mapaccord._subject, b mapaccord._subject) RETURNS bytea
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT sha256(string_agg(side, '' ORDER BY side)) FROM (
        SELECT sha256(ST_AsBinary(ST_Normalize(ST_Multi(s.source)), 'NDR')
            || ST_AsBinary(ST_Normalize(ST_Multi(s.derived)), 'NDR'))
        FROM unnest(ARRAY[a, b]) s) sides (side));
COMMENT ON FUNCTION mapaccord._fingerprint IS
    'A hash of a pair''s shapes, whatever the order of the two or of their vertices.';

CREATE FUNCTION mapaccord._apply_waivers(checked mapaccord.consistency_check, run bigint) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    frame_id constant integer := (mapaccord._layer(checked.layer_id)).source_layer_id;
    n record;
BEGIN
    FOR n IN
        SELECT b.*, o.name FROM mapaccord.neighbour b
        JOIN mapaccord.layer o ON o.id = coalesce(b.derived_layer_id, b.layer_id)
        WHERE b.check_id = checked.id
            AND EXISTS (SELECT FROM mapaccord.waiver WHERE check_id = checked.id AND other_layer = o.name)
    LOOP
        WITH suspect AS MATERIALIZED (
            SELECT v.id, v.subject, v.other_subject, w.id AS waiver_id, w.fingerprint
            FROM mapaccord.verdict v JOIN mapaccord.waiver w ON w.check_id = v.check_id AND w.box && v.geom
            WHERE v.check_id = checked.id AND (run IS NULL OR v.run_id = run) AND v.neighbour_id = n.id
              AND v.geom IS NOT NULL AND w.other_layer = n.name)
        UPDATE mapaccord.verdict v SET waiver_id = s.waiver_id
        FROM suspect s
        JOIN mapaccord._side(frame_id, checked.layer_id, frame_id, ARRAY(SELECT subject FROM suspect)) a
            ON a.key = s.subject
        JOIN mapaccord._side(n.layer_id, n.derived_layer_id, frame_id, ARRAY(SELECT other_subject FROM suspect)) b
            ON b.key = s.other_subject
        WHERE v.id = s.id AND s.fingerprint = mapaccord._fingerprint((a.source, a.derived, false),
            (b.source, b.derived, false));
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._apply_waivers IS
    'Marks the findings that a waiver accepts: those of one run, or all for NULL.';

CREATE FUNCTION mapaccord._subject_key(derived_layer_id integer, id text) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce(
    (SELECT subject FROM mapaccord.lineage
        WHERE layer_id = derived_layer_id AND source_id IN (_subject_key.id, split_part(_subject_key.id, ',', 1))
     ORDER BY source_id <> _subject_key.id LIMIT 1), id);
COMMENT ON FUNCTION mapaccord._subject_key IS 'The key of the subject that has a source, or that is shown with an id.';

CREATE FUNCTION mapaccord.waive(
    check_name text, source_id text, other_id text, note text, other_layer text DEFAULT NULL)
RETURNS integer LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    checked constant mapaccord.consistency_check := mapaccord._check_named(check_name);
    frame mapaccord.layer;
    found_pairs mapaccord.waiver[];
    waiver_id integer;
BEGIN
    IF coalesce(note, '') !~ '\S' THEN
        RAISE 'A waiver needs a note that says why the finding is accepted.' USING ERRCODE = 'MA001';
    END IF;
    -- The pair is judged as it is now, so that a transaction can waive a conflict that it has just added.
    PERFORM mapaccord._catch_up(mapaccord._layers_of(checked.id));
    PERFORM FROM mapaccord.consistency_check c WHERE c.id = checked.id FOR NO KEY UPDATE;
    frame := mapaccord._layer((mapaccord._layer(checked.layer_id)).source_layer_id);
    found_pairs := ARRAY(
        SELECT (NULL, checked.id, o.name, source_id, other_id, mapaccord._fingerprint(pair.a, pair.b),
                ST_Expand(ST_Collect(ARRAY[a.source, a.derived, v.geom]), 1 / frame.unit), note, NULL,
                    NULL)::mapaccord.waiver
        FROM mapaccord.neighbour n JOIN mapaccord.layer o ON o.id = coalesce(n.derived_layer_id, n.layer_id),
             mapaccord._side(frame.id, checked.layer_id, frame.id,
                 ARRAY[mapaccord._subject_key(checked.layer_id, source_id)]) a,
             mapaccord._side(n.layer_id, n.derived_layer_id, frame.id,
                 ARRAY[mapaccord._subject_key(n.derived_layer_id, other_id)]) b,
             LATERAL (SELECT (a.source, a.derived, a.parts IS NOT NULL)::mapaccord._subject AS a,
                             (b.source, b.derived, b.parts IS NOT NULL)::mapaccord._subject AS b) pair,
             mapaccord._judge(pair.a, pair.b, n.derived_layer_id IS NOT NULL, checked.method, checked.tolerance,
                 frame) v
        WHERE n.check_id = checked.id AND o.name = coalesce(other_layer, o.name) AND v.finding <> 'consistent'
          AND (n.layer_id <> frame.id OR a.key <> b.key)
          AND (mapaccord._in_contact(v.source_matrix) OR mapaccord._in_contact(v.derived_matrix)));
    IF cardinality(found_pairs) = 0 THEN
        RAISE 'The check % has no finding on % and %.', check_name, quote_nullable(source_id), quote_nullable(other_id)
            USING ERRCODE = 'MA002', HINT = 'Give the source_id and then the other_id of a row of mapaccord.verdicts.';
    ELSIF cardinality(found_pairs) > 1 THEN
        RAISE 'The check % has findings on % and % in several layers: %.', check_name, quote_literal(source_id),
            quote_literal(other_id),
            (SELECT string_agg(p.other_layer, ', ') FROM unnest(found_pairs) p)
                USING ERRCODE = 'MA001', HINT = 'Name the other layer.';
    END IF;

    INSERT INTO mapaccord.waiver AS w (check_id, other_layer, source_id, other_id, fingerprint, box, note)
    SELECT p.check_id, p.other_layer, p.source_id, p.other_id, p.fingerprint, p.box, p.note FROM unnest(found_pairs) p
    ON CONFLICT ON CONSTRAINT one_waiver_a_pair DO UPDATE SET note = excluded.note, waived_by = DEFAULT,
        waived_at = DEFAULT
    RETURNING w.id INTO waiver_id;
    PERFORM mapaccord._apply_waivers(checked, NULL);
    RETURN waiver_id;
END $$;
COMMENT ON FUNCTION mapaccord.waive IS
    'Accepts a finding, with a note, and returns the waiver''s id. Gates ignore it until either feature''s geometry '
    'changes.';

CREATE FUNCTION mapaccord.unwaive(waiver_id integer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
BEGIN
    PERFORM FROM mapaccord.consistency_check c JOIN mapaccord.waiver w ON w.check_id = c.id
    WHERE w.id = unwaive.waiver_id FOR NO KEY UPDATE OF c;
    DELETE FROM mapaccord.waiver WHERE id = unwaive.waiver_id;
    IF NOT FOUND THEN
        RAISE 'There is no waiver %.', waiver_id
            USING ERRCODE = 'MA002', HINT = 'The view mapaccord.waivers lists them.';
    END IF;
    UPDATE mapaccord.verdict v SET waiver_id = NULL WHERE v.waiver_id = unwaive.waiver_id;
END $$;
COMMENT ON FUNCTION mapaccord.unwaive IS 'Withdraws a waiver.';

CREATE VIEW mapaccord.waivers AS
SELECT w.id, c.name AS check_name, w.source_id, w.other_layer, w.other_id, w.note, w.waived_by, w.waived_at,
       EXISTS (SELECT FROM mapaccord.verdict v WHERE v.waiver_id = w.id) AS in_force
FROM mapaccord.waiver w JOIN mapaccord.consistency_check c ON c.id = w.check_id;
CALL mapaccord._describe('mapaccord.waivers', 'Findings that users have accepted.',
    mapaccord._column_comments('mapaccord.waiver') - '{check_id, fingerprint, box}'::text[] || '{
    "check_name": "The check.",
    "in_force": "Whether it accepts a finding now. It lapses when the geometry changes."}');
CREATE FUNCTION mapaccord._reason(v mapaccord.verdict, feature text, other text)
RETURNS text LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    doer text := CASE WHEN v.swapped THEN other ELSE feature END;
    object text := CASE WHEN v.swapped THEN feature ELSE other END;
    before text := mapaccord._words(CASE WHEN v.swapped THEN mapaccord._transpose(v.source_matrix)
        ELSE v.source_matrix END);
    after text := mapaccord._words(CASE WHEN v.swapped THEN mapaccord._transpose(v.derived_matrix)
        ELSE v.derived_matrix END);
    change text := CASE v.cause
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
        RETURN format('%s still %s %s%s.', doer, after, object, ', but ' || change);
    END IF;
    RETURN format('%s now %s %s, whereas the source %s it%s.', doer, after, object, before, ': ' || change);
END $$;
COMMENT ON FUNCTION mapaccord._reason IS 'A verdict as a sentence.';

CREATE FUNCTION mapaccord._derived_relation(v mapaccord.verdict) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(
    CASE WHEN v.distance IS NOT NULL THEN mapaccord._r_number(v.derived_matrix) END,
        mapaccord._relation_name(v.derived_matrix));
COMMENT ON FUNCTION mapaccord._derived_relation IS
    'The R number where the four methods apply and there is one, else the name.';

CREATE VIEW mapaccord.verdicts AS
SELECT v.id, c.name AS check_name, l.name AS layer, ids.source_id,
       ARRAY(SELECT DISTINCT k.derived_id FROM mapaccord.lineage k
             WHERE k.subject = v.subject AND k.layer_id = l.id ORDER BY 1) AS derived_ids,
       o.name AS other_layer, ids.other_id, v.source_matrix, v.derived_matrix,
       mapaccord._relation_name(v.source_matrix) AS source_relation,
       mapaccord._derived_relation(v) AS derived_relation,
       mapaccord._relation_name(v.derived_matrix) AS derived_name,
       v.rule, v.by_comparison, v.by_distance, v.by_union, v.by_union AS by_hybrid, v.distance, v.finding,
       mapaccord._reason(v, label.feature, label.other) AS reason,
       v.size, v.waiver_id IS NOT NULL AS waived, w.note AS waiver_note, v.run_id, v.geom
FROM mapaccord.verdict v
JOIN mapaccord.consistency_check c ON c.id = v.check_id
JOIN mapaccord.layer l ON l.id = c.layer_id
LEFT JOIN mapaccord.layer s ON s.id = l.source_layer_id
JOIN mapaccord.neighbour n ON n.id = v.neighbour_id
JOIN mapaccord.layer b ON b.id = n.layer_id
JOIN mapaccord.layer o ON o.id = coalesce(n.derived_layer_id, n.layer_id)
LEFT JOIN mapaccord.waiver w ON w.id = v.waiver_id,
LATERAL (
    SELECT mapaccord._shown_id(v.subject, v.parts) AS source_id,
           mapaccord._shown_id(v.other_subject, v.other_parts) AS other_id) ids,
LATERAL (
    SELECT concat(s.name, ' ', v.subject, ' (with ' || cardinality(v.parts) - 1 || ' more)') AS feature,
           concat(b.name, ' ', v.other_subject,
               ' (with ' || cardinality(v.other_parts) - 1 || ' more)') AS other) label;
CALL mapaccord._describe('mapaccord.verdicts',
    'One row for each pair that is in contact before or after generalisation.', '{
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
    "derived_relation": "R1 to R19 if the rule is collapsed_to_line and one fits, else the relation''s name.",
    "derived_name": "The name of the relation after, also where it has an R number.",
    "rule": "collapsed_to_line, collapsed_to_point, no_area_left, same_dimension, aggregated or enlarged.",
    "by_comparison": "Whether the comparison method accepts it. NULL unless the rule is collapsed_to_line.",
    "by_distance": "Whether the distance method accepts it. NULL likewise.",
    "by_union": "Whether the union method accepts it. NULL likewise.",
    "by_hybrid": "The same as by_union. Hybrid then ranks by distance.",
    "distance": "How many of the nine bits differ. NULL likewise.",
    "finding": "consistent, weakened or conflict.",
    "reason": "The verdict as a sentence.",
    "size": "The extent of the trouble in metres. NULL if consistent.",
    "waived": "Whether a waiver accepts the finding, so that gates ignore it.",
    "waiver_note": "That waiver''s note.",
    "run_id": "The run that last judged the pair.",
    "geom": "A point on the trouble, in the coordinate system of the layer''s source. NULL if consistent."}');

CREATE VIEW mapaccord.summary AS
SELECT c.id * 4 + m.position AS id, c.name AS check_name, m.method, m.method = c.method AS chosen, totals.*
FROM mapaccord.consistency_check c,
     (VALUES (0, 'comparison'), (1, 'distance'), (2, 'union'), (3, 'hybrid')) m (position, method),
LATERAL (
    SELECT count(*) AS pairs, count(*) FILTER (WHERE accepted) AS consistent,
           count(*) FILTER (WHERE NOT accepted AND v.waiver_id IS NULL AND NOT v.gained) AS weakened,
           count(*) FILTER (WHERE NOT accepted AND v.waiver_id IS NULL AND v.gained) AS conflict,
           count(v.waiver_id) FILTER (WHERE NOT accepted) AS waived,
           count(v.distance) AS collapsed_to_line
    FROM mapaccord.verdict v, LATERAL (
        SELECT coalesce(
            CASE m.method WHEN 'comparison' THEN v.by_comparison WHEN 'distance' THEN v.by_distance ELSE v.by_union END,
            v.finding = 'consistent') AS accepted) outcome
    WHERE v.check_id = c.id) totals;
CALL mapaccord._describe('mapaccord.summary',
    'The findings of each check, as each of the four methods would have them.', '{
    "id": "The key.",
    "check_name": "The check.",
    "method": "comparison, distance, union or hybrid.",
    "chosen": "Whether this is the check''s own method.",
    "pairs": "All pairs.",
    "consistent": "The pairs that it accepts.",
    "weakened": "The pairs that it rejects, where no reach was gained.",
    "conflict": "The pairs that it rejects, where reach was gained.",
    "waived": "The pairs that it rejects and a waiver accepts. They count as neither weakened nor conflict.",
    "collapsed_to_line": "The pairs that the methods apply to. All others count the same under each."}');

CREATE VIEW mapaccord.relation_counts AS
SELECT min(id) AS id, check_name, source_relation, derived_relation, count(*) AS pairs,
       count(*) FILTER (WHERE finding = 'consistent') AS consistent,
       count(*) FILTER (WHERE finding = 'weakened' AND NOT waived) AS weakened,
       count(*) FILTER (WHERE finding = 'conflict' AND NOT waived) AS conflict, count(*) FILTER (WHERE waived) AS waived
FROM mapaccord.verdicts GROUP BY check_name, source_relation, derived_relation;
CALL mapaccord._describe('mapaccord.relation_counts', 'How often each relation turned into each other one.', '{
    "id": "The key.",
    "check_name": "The check.",
    "source_relation": "The relation before.",
    "derived_relation": "The relation after.",
    "pairs": "How many pairs went that way.",
    "consistent": "How many of them are consistent.",
    "weakened": "How many are weakened.",
    "conflict": "How many are conflicts.",
    "waived": "How many are findings that a waiver accepts."}');

CREATE PROCEDURE mapaccord._show_check(name text, srid integer)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    view_name text := format('mapaccord.%I', 'check_' || name);
BEGIN
    PERFORM mapaccord._drop_relation('VIEW', 'check_' || name);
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
COMMENT ON PROCEDURE mapaccord._show_check IS 'Makes or renews the view of one check''s verdicts, typed with its SRID.';

CREATE TABLE mapaccord.run (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    check_id integer NOT NULL REFERENCES mapaccord.consistency_check ON DELETE CASCADE,
    whole boolean NOT NULL,
    baseline boolean NOT NULL DEFAULT false,
    guarded_by xid8,
    started_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    finished_at timestamptz,
    judged bigint,
    new bigint,
    fixed bigint
);
CREATE INDEX ON mapaccord.run (check_id, started_at);
CALL mapaccord._describe('mapaccord.run', 'Each time that a check was judged, in the last 90 days.', '{
    "id": "The key.",
    "check_id": "The check.",
    "whole": "Whether it judged every pair, or only those that an edit affected.",
    "baseline": "Whether it was a first run with too many findings to copy into run_change.",
    "guarded_by": "The transaction whose edits it judged, which answers for its new conflicts at commit.",
    "started_at": "When it started.",
    "finished_at": "When it finished.",
    "judged": "How many verdicts it stored.",
    "new": "How many findings the run before did not have.",
    "fixed": "How many findings of the run before are gone."}');

CREATE TABLE mapaccord.run_change (
    id bigint GENERATED ALWAYS AS IDENTITY,
    run_id bigint NOT NULL,
    change text NOT NULL,
    other_layer text NOT NULL,
    source_id text NOT NULL,
    other_id text NOT NULL,
    finding text NOT NULL,
    neighbour_id integer NOT NULL,
    subject text COLLATE "C" NOT NULL,
    other_subject text COLLATE "C" NOT NULL,
    geom geometry(Point)
);
CREATE INDEX ON mapaccord.run_change (run_id);
CALL mapaccord._describe('mapaccord.run_change', 'The findings that each run added or took away.', '{
    "id": "The key.",
    "run_id": "The run.",
    "change": "new or fixed. A finding whose waiver lapsed is new again.",
    "other_layer": "The neighbour''s layer.",
    "source_id": "The feature.",
    "other_id": "The neighbour.",
    "finding": "The finding that came or went: weakened or conflict.",
    "neighbour_id": "The neighbour, as in the verdict.",
    "subject": "The feature''s key, as in the verdict.",
    "other_subject": "The neighbour''s key, as in the verdict.",
    "geom": "A point on the trouble."}');

CREATE FUNCTION mapaccord._start_run(check_id integer, whole boolean) RETURNS bigint
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    started bigint;
BEGIN
    UPDATE mapaccord.consistency_check SET judged_at = clock_timestamp() WHERE id = _start_run.check_id;
    INSERT INTO mapaccord.run (check_id, whole, guarded_by)
    SELECT _start_run.check_id, _start_run.whole, max(transaction_id) FROM mapaccord.commit_hook
    WHERE transaction_id = pg_current_xact_id() AND layer_id = ANY (mapaccord._layers_of(_start_run.check_id))
    RETURNING id INTO started;
    RETURN started;
END $$;
COMMENT ON FUNCTION mapaccord._start_run IS
    'Starts a run, once any other of the check has ended. Its layers must be locked.';

CREATE FUNCTION mapaccord._record_changes(run mapaccord.run, replaced text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format($sql$
        WITH changed AS MATERIALIZED (
            SELECT coalesce(new.id, old.id) AS id
            FROM (SELECT * FROM mapaccord.verdict WHERE %s AND finding <> 'consistent') old
            FULL JOIN (
                SELECT * FROM mapaccord.verdict WHERE check_id = $1 AND run_id = $2 AND finding <> 'consistent') new
                USING (neighbour_id, subject, other_subject, finding)
            WHERE old.id IS NULL OR new.id IS NULL OR old.waiver_id IS NOT NULL AND new.waiver_id IS NULL)
        INSERT INTO mapaccord.run_change (
            run_id, change, other_layer, source_id, other_id, finding, neighbour_id, subject, other_subject, geom)
        SELECT $2, CASE WHEN v.run_id = $2 THEN 'new' ELSE 'fixed' END, o.name, mapaccord._shown_id(subject, parts),
               mapaccord._shown_id(other_subject, other_parts), finding, neighbour_id, subject, other_subject, geom
        FROM changed JOIN mapaccord.verdict v USING (id)
        JOIN mapaccord.neighbour n ON n.id = v.neighbour_id
        JOIN mapaccord.layer o ON o.id = coalesce(n.derived_layer_id, n.layer_id)
        $sql$, replaced)
    USING run.check_id, run.id;
END $$;
COMMENT ON FUNCTION mapaccord._record_changes IS
    'Compares a run''s findings with those that it replaces, which are given as a condition on check $1 and run $2.';

CREATE FUNCTION mapaccord._finish_run(run mapaccord.run) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan
SET default_statistics_target = 10 AS $$
DECLARE
    checked constant mapaccord.consistency_check :=
        (SELECT c FROM mapaccord.consistency_check c WHERE id = run.check_id);
    srid constant integer := (mapaccord._layer((mapaccord._layer(checked.layer_id)).source_layer_id)).srid;
    replaced constant text := CASE WHEN run.whole THEN 'check_id = $1 AND run_id < $2' ELSE $sql$id = ANY (ARRAY(
        SELECT v.id FROM mapaccord.pending p, LATERAL (
            SELECT id, check_id, run_id FROM mapaccord.verdict WHERE p.side = 0 AND subject = p.key
            UNION ALL
            SELECT id, check_id, run_id FROM mapaccord.verdict
            WHERE other_subject = p.key AND neighbour_id = p.side OFFSET 0) v
        WHERE p.check_id = $1 AND v.check_id = $1 AND v.run_id <> $2))$sql$ END;
BEGIN
    IF run.whole THEN
        ANALYZE (SKIP_LOCKED) mapaccord.verdict (check_id, run_id, neighbour_id, subject, other_subject, finding,
            waiver_id);
    END IF;
    PERFORM mapaccord._apply_waivers(checked, run.id);
    SELECT count(*), count(*) FILTER (WHERE finding <> 'consistent'), 0 INTO run.judged, run.new, run.fixed
    FROM mapaccord.verdict WHERE check_id = checked.id AND run_id = run.id;
    run.baseline := run.new > 10000 AND run.guarded_by IS NULL
        AND NOT EXISTS (SELECT FROM mapaccord.run r WHERE r.check_id = checked.id AND r.id <> run.id);
    IF NOT run.baseline THEN
        PERFORM mapaccord._record_changes(run, replaced);
        EXECUTE 'DELETE FROM mapaccord.verdict WHERE ' || replaced USING checked.id, run.id;
        SELECT count(*) FILTER (WHERE change = 'new'), count(*) FILTER (WHERE change = 'fixed') INTO run.new, run.fixed
        FROM mapaccord.run_change WHERE run_id = run.id;
    END IF;
    DELETE FROM mapaccord.pending WHERE check_id = checked.id;

    UPDATE mapaccord.run r
    SET (finished_at, baseline, judged, new, fixed) = (clock_timestamp(), run.baseline, run.judged, run.new, run.fixed)
    WHERE r.id = run.id;
    WITH expired AS (
        DELETE FROM mapaccord.run r
        WHERE r.check_id = checked.id AND r.started_at < now() - interval '90 days' RETURNING r.id)
    DELETE FROM mapaccord.run_change WHERE run_id = ANY (ARRAY(TABLE expired));

    UPDATE mapaccord.consistency_check SET judged_at = clock_timestamp(), view_srid = srid WHERE id = checked.id;
    IF checked.view_srid IS DISTINCT FROM srid THEN
        CALL mapaccord._show_check(checked.name, srid);
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._finish_run IS
    'Takes away the verdicts that a run replaces, and records what is new and what was fixed.';

CREATE FUNCTION mapaccord._judge_around(run mapaccord.run, n mapaccord.neighbour, keys text[], are_ours boolean)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    checked constant mapaccord.consistency_check :=
        (SELECT c FROM mapaccord.consistency_check c WHERE id = run.check_id);
    frame constant mapaccord.layer := mapaccord._layer((mapaccord._layer(checked.layer_id)).source_layer_id);
    ours constant integer[] := ARRAY[frame.id, checked.layer_id];
    theirs constant integer[] := ARRAY[n.layer_id, n.derived_layer_id];
    here constant integer[] := CASE WHEN are_ours THEN ours ELSE theirs END;
    there constant integer[] := CASE WHEN are_ours THEN theirs ELSE ours END;
BEGIN
    WITH probe AS MATERIALIZED (
        -- A little over the margin, because a computed distance is rounded.
        SELECT s.*, box, mapaccord._margin(box, checked.tolerance, frame) + 1e-6 / frame.unit AS margin
        FROM mapaccord._side(here[1], here[2], frame.id, keys) s,
            ST_Collect(ST_Envelope(s.source), ST_Envelope(s.derived)) box),
    near AS MATERIALIZED (
        SELECT * FROM mapaccord._near(
            there[1], there[2], frame, ARRAY(SELECT key FROM probe), ARRAY(SELECT ST_Expand(box, margin) FROM probe))),
    pair AS MATERIALIZED (
        SELECT CASE WHEN are_ours THEN p.key ELSE f.key END COLLATE "C" AS subject,
               CASE WHEN are_ours THEN f.key ELSE p.key END COLLATE "C" AS other_subject,
               CASE WHEN are_ours THEN p.parts ELSE f.parts END AS parts,
               CASE WHEN are_ours THEN f.parts ELSE p.parts END AS other_parts,
               ARRAY[(p.source, p.derived, p.parts IS NOT NULL),
                   (f.source, f.derived, f.parts IS NOT NULL)]::mapaccord._subject[] AS sides
        FROM near JOIN probe p ON p.key = near.probe_key
        JOIN mapaccord._side(there[1], there[2], frame.id, ARRAY(SELECT DISTINCT key FROM near)) f ON f.key = near.key
        WHERE mapaccord._within(p.source, f.source, p.margin) OR mapaccord._within(p.derived, f.derived, p.margin)),
    wanted AS MATERIALIZED (
        SELECT * FROM pair
        WHERE CASE WHEN ours = theirs THEN subject < other_subject
                   WHEN ours[1] = theirs[1]
                       THEN NOT coalesce(parts, ARRAY[subject]) && coalesce(other_parts, ARRAY[other_subject])
                   ELSE true END
          -- A pair with both sides pending is judged from ours.
          AND (are_ours OR NOT EXISTS (
              SELECT FROM mapaccord.pending WHERE check_id = checked.id AND side = 0 AND key = subject OFFSET 0))),
    judged AS MATERIALIZED (
        SELECT *, mapaccord._judge(sides[2 - are_ours::integer], sides[1 + are_ours::integer],
            n.derived_layer_id IS NOT NULL, checked.method, checked.tolerance, frame) AS v
        FROM wanted)
    INSERT INTO mapaccord.verdict (
        check_id, run_id, neighbour_id, subject, other_subject, parts, other_parts, source_matrix, derived_matrix, rule,
        swapped, by_comparison, by_distance, by_union, distance, gained, finding, cause, size, geom)
    SELECT checked.id, run.id, n.id, subject, other_subject, parts, other_parts, (v).source_matrix, (v).derived_matrix,
           (v).rule, (v).swapped, (v).by_comparison, (v).by_distance, (v).by_union, (v).distance, (v).gained,
           (v).finding, (v).cause, (v).size, (v).geom
    FROM judged WHERE mapaccord._in_contact((v).source_matrix) OR mapaccord._in_contact((v).derived_matrix);
END $$;
COMMENT ON FUNCTION mapaccord._judge_around IS
    'Stores the verdicts on all pairs of some subjects, of the checked layer or of a neighbour.';

CREATE FUNCTION mapaccord._judge_pending(checked mapaccord.consistency_check) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    started bigint;
    this_run mapaccord.run;
    batch record;
BEGIN
    PERFORM FROM mapaccord.consistency_check WHERE id = checked.id FOR NO KEY UPDATE;
    IF NOT EXISTS (SELECT FROM mapaccord.pending WHERE check_id = checked.id) THEN
        RETURN;
    END IF;
    started := mapaccord._start_run(checked.id,
        EXISTS (SELECT FROM mapaccord.pending WHERE check_id = checked.id AND key = ''));
    this_run := (SELECT r FROM mapaccord.run r WHERE id = started);
    FOR batch IN
        WITH work AS (
            SELECT side, key FROM mapaccord.pending WHERE check_id = checked.id AND NOT this_run.whole
            UNION
            SELECT 0, subject FROM mapaccord.lineage WHERE layer_id = checked.layer_id AND this_run.whole),
        batches AS (
            SELECT side, array_agg(key) AS keys
            FROM (SELECT *, row_number() OVER () / 1000 AS number FROM work) numbered
            GROUP BY side, number)
        SELECT n AS neighbour, side = 0 AS are_ours, keys
        FROM batches JOIN mapaccord.neighbour n ON n.check_id = checked.id AND side IN (0, n.id)
    LOOP
        PERFORM mapaccord._judge_around(this_run, batch.neighbour, batch.keys, batch.are_ours);
    END LOOP;
    PERFORM mapaccord._finish_run(this_run);
END $$;
COMMENT ON FUNCTION mapaccord._judge_pending IS 'Judges what is pending for a check whose layers are locked.';

CREATE VIEW mapaccord.runs AS
SELECT r.id, c.name AS check_name, r.whole, r.started_at, r.finished_at, r.judged, r.new, r.fixed
FROM mapaccord.run r JOIN mapaccord.consistency_check c ON c.id = r.check_id;
CALL mapaccord._describe('mapaccord.runs', 'Each time that a check was judged, in the last 90 days.',
    mapaccord._column_comments('mapaccord.run') - '{check_id, baseline, guarded_by}'::text[]
    || '{"check_name": "The check."}');

CREATE VIEW mapaccord.history AS
SELECT h.id, c.name AS check_name, h.run_id, r.finished_at AS judged_at,
       h.run_id = (SELECT max(id) FROM mapaccord.run WHERE check_id = c.id) AS latest,
       h.change, h.finding, h.source_id, h.other_layer, h.other_id, h.geom
FROM (
    SELECT id, run_id, change, finding, source_id, other_layer, other_id, geom FROM mapaccord.run_change
    UNION ALL
    SELECT -v.id, v.run_id, 'new', v.finding, v.source_id, v.other_layer, v.other_id, v.geom
    FROM mapaccord.run r JOIN mapaccord.consistency_check c ON c.id = r.check_id
    JOIN mapaccord.verdicts v ON (v.check_name, v.run_id) = (c.name, r.id)
    WHERE r.baseline AND v.finding <> 'consistent') h
JOIN mapaccord.run r ON r.id = h.run_id
JOIN mapaccord.consistency_check c ON c.id = r.check_id;
CALL mapaccord._describe('mapaccord.history', 'What is new and what was fixed in each run, since the run before.',
    mapaccord._column_comments('mapaccord.run_change') - '{neighbour_id, subject, other_subject}'::text[] || '{
    "check_name": "The check.",
    "judged_at": "When the run finished.",
    "latest": "Whether it is the check''s last run."}');

CREATE FUNCTION mapaccord._stage_verdicts(name text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    -- A job that resumes has another run, and perhaps another check and neighbour: they are added last.
    EXECUTE format(
        'CREATE TABLE %1$s (LIKE mapaccord.verdict);'
        'ALTER TABLE %1$s DROP check_id, DROP run_id, DROP neighbour_id, ALTER id DROP NOT NULL', name);
    IF name !~ '^"?pg_temp' THEN
        EXECUTE format('ALTER TABLE %s ALTER id SET NOT NULL, ALTER id SET DEFAULT nextval(%L)',
            name, pg_get_serial_sequence('mapaccord.verdict', 'id'));
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._stage_verdicts IS 'Makes a working table for verdicts, given its qualified name.';

CREATE FUNCTION mapaccord._adopt_verdicts(staged regclass, run mapaccord.run, neighbour_id integer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET default_statistics_target = 10 AS $$
DECLARE
    statement text;
BEGIN
    EXECUTE format(
        'ALTER TABLE %s ADD check_id integer NOT NULL DEFAULT %s, ADD run_id bigint NOT NULL DEFAULT %s,'
        '    ADD neighbour_id integer NOT NULL DEFAULT %s', staged, run.check_id, run.id, neighbour_id);
    IF (SELECT relpersistence = 't' OR pg_relation_size(oid) = 0 FROM pg_class WHERE oid = staged) THEN
        EXECUTE format('INSERT INTO mapaccord.verdict (%1$s) SELECT %1$s FROM %2$s',
            (SELECT string_agg(attname, ', ') FROM pg_attribute
             WHERE attrelid = 'mapaccord.verdict'::regclass AND attnum > 0 AND NOT attisdropped AND attname <> 'id'),
            staged);
        RETURN;
    END IF;

    -- Knowing that there is only one value, the planner would scan this table in search of another check's rows.
    EXECUTE format(
        'ALTER TABLE %1$s ALTER check_id SET (n_distinct = 1000), ALTER run_id SET (n_distinct = 1000);'
        'ALTER TABLE %1$s RENAME TO verdict_%2$s_%3$s_%4$s', staged, run.check_id, run.id, neighbour_id);
    FOR statement IN
        SELECT regexp_replace(pg_get_indexdef(indexrelid), 'INDEX \S+ ON \S+', 'INDEX ON ' || staged)
        FROM pg_index WHERE indrelid = 'mapaccord.verdict'::regclass
    LOOP
        EXECUTE statement;
    END LOOP;
    CALL mapaccord._describe(staged, 'The verdicts of one large run.', mapaccord._column_comments('mapaccord.verdict'));
    EXECUTE format('ANALYZE %1$s; ALTER TABLE %1$s INHERIT mapaccord.verdict', staged);
END $$;
COMMENT ON FUNCTION mapaccord._adopt_verdicts IS 'Makes the rows of a working table the verdicts of a run.';

CREATE FUNCTION mapaccord._sweep_verdicts(dropped_check_id integer DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    spent regclass;
BEGIN
    -- VACUUM cuts a table to no pages only when no reader can see any of its rows.
    FOR spent IN
        SELECT oid FROM pg_inherits JOIN pg_class ON oid = inhrelid
        WHERE inhparent = 'mapaccord.verdict'::regclass AND pg_has_role(relowner, 'USAGE')
          AND (pg_relation_size(oid) = 0 OR split_part(relname, '_', 2) = dropped_check_id::text)
    LOOP
        BEGIN
            EXECUTE format('LOCK %1$s NOWAIT; DROP TABLE %1$s', spent);
        EXCEPTION WHEN lock_not_available OR undefined_table THEN
            -- It is in use, so it waits for the next sweep; or another sweep had it.
        END;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._sweep_verdicts IS
    'Drops the tables of replaced runs. Do this last: its locks hold up readers until the commit.';

CREATE TABLE mapaccord.edit (
    layer_id integer NOT NULL,
    ids text[]
);
CREATE INDEX ON mapaccord.edit (layer_id);
CALL mapaccord._describe('mapaccord.edit',
    'The statements on attached tables that are not yet in their copies. Writers only add rows, so never wait.', '{
    "layer_id": "The layer.",
    "ids": "The ids that it touched, or NULL if the whole table has to be compared."}');

CREATE FUNCTION mapaccord._most_ids() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 20000;
COMMENT ON FUNCTION mapaccord._most_ids IS
    'Beyond this many changed features, doing the whole layer is as cheap as listing them.';

CREATE FUNCTION mapaccord._follow(layer mapaccord.layer, users_table regclass) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    recorder constant text := format('mapaccord._record_%s()', layer.id);
    event record;
BEGIN
    -- A function for each layer, because dropping it takes its triggers away without owning the table.
    -- It runs with our rights, so it prints ids and does not cast them: a cast can be anybody's code.
    EXECUTE format(
        'CREATE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER '
        'SET search_path FROM CURRENT SET extra_float_digits = 1 AS %L',
        recorder, format($body$
        DECLARE
            ids text[];
        BEGIN
            BEGIN
                IF TG_OP IN ('INSERT', 'UPDATE') THEN
                    ids := ARRAY(SELECT concat(r.%1$I) FROM new_rows r LIMIT mapaccord._most_ids() + 1);
                END IF;
                IF TG_OP IN ('DELETE', 'UPDATE') THEN
                    ids := ids || ARRAY(SELECT concat(r.%1$I) FROM old_rows r LIMIT mapaccord._most_ids() + 1);
                END IF;
            EXCEPTION WHEN undefined_column OR datatype_mismatch THEN
                ids := NULL;
            END;
            PERFORM mapaccord._note_edit(%2$s, ids) WHERE ids IS DISTINCT FROM '{}';
            RETURN NULL;
        END$body$, layer.id_column, layer.id));
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', recorder);
    EXECUTE format('COMMENT ON FUNCTION %s IS %L', recorder,
        format('Notes edits to the table of the layer %s.', layer.name));
    FOR event IN VALUES
        ('insert', 'REFERENCING NEW TABLE new_rows'), ('update', 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows'),
        ('delete', 'REFERENCING OLD TABLE old_rows'), ('truncate', '')
    LOOP
        EXECUTE format(
            'CREATE TRIGGER %I AFTER %s ON %s %s FOR EACH STATEMENT EXECUTE FUNCTION %s',
            format('mapaccord_%s_%s', layer.id, event.column1), event.column1, users_table, event.column2, recorder);
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._follow IS 'Puts the triggers of a layer on a user''s table.';

CREATE FUNCTION mapaccord._unfollow(layer_id integer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET client_min_messages = warning AS $$
BEGIN
    EXECUTE format('DROP FUNCTION IF EXISTS mapaccord._record_%s() CASCADE', layer_id);
    DELETE FROM mapaccord.edit e WHERE e.layer_id = _unfollow.layer_id;
END $$;
COMMENT ON FUNCTION mapaccord._unfollow IS 'Takes the triggers of a layer away, wherever they are.';

CREATE FUNCTION mapaccord._columns(users_table oid) RETURNS jsonb
LANGUAGE sql STABLE RETURN (
    SELECT jsonb_object_agg(attname, jsonb_build_array(typname, atttypmod, attnum))
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = users_table AND attnum > 0);
COMMENT ON FUNCTION mapaccord._columns IS 'Each column''s type, type modifier and number, by name.';

CREATE VIEW mapaccord._followed AS
SELECT a.layer_id, c.oid::regclass AS users_table, unusable.reason AS unusable, coalesce(unusable.reason, CASE
    WHEN c.oid IS DISTINCT FROM a.followed_table OR triggers < 4
        THEN format('The table %s was replaced, or its triggers were off.', a.table_name)
    WHEN altered IS NOT NULL THEN format('The column %s of %s has changed.', altered, a.table_name)
    END) AS problem
FROM mapaccord.attachment a JOIN mapaccord.layer l ON l.id = a.layer_id
JOIN pg_roles us ON us.oid = (SELECT relowner FROM pg_class WHERE oid = 'mapaccord.layer'::regclass)
LEFT JOIN (pg_class c JOIN pg_namespace s ON s.oid = c.relnamespace)
    ON (s.nspname, c.relname) = ((parse_ident(a.table_name))[1]::name, (parse_ident(a.table_name))[2]::name),
LATERAL (
    SELECT CASE
        WHEN c.oid IS NULL THEN format('The table %s is gone.', a.table_name)
        WHEN c.relkind <> 'r' OR EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent))
            THEN format('%s is no longer an ordinary table.', a.table_name)
        WHEN NOT (has_schema_privilege(us.oid, s.oid, 'USAGE') AND has_table_privilege(us.oid, c.oid, 'SELECT'))
            OR c.relrowsecurity AND NOT (us.rolsuper OR us.rolbypassrls)
                AND (c.relforcerowsecurity OR NOT pg_has_role(us.oid, c.relowner, 'USAGE'))
            THEN format('The role %s may not read all rows of %s.', us.rolname, a.table_name)
    END AS reason) unusable,
LATERAL (
    SELECT count(*) AS triggers FROM pg_trigger
    WHERE tgrelid = c.oid AND tgname LIKE format('mapaccord\_%s\_%%', a.layer_id) AND tgenabled IN ('O', 'A')) firing,
LATERAL (
    -- Only the columns that verdicts depend on count. A condition may use any.
    SELECT min(was.key) AS altered FROM jsonb_each(a.columns) was, mapaccord._columns(c.oid) today
    WHERE (was.key IN (l.id_column, a.geometry_column) OR a.condition IS NOT NULL OR lower(was.key) IN (
              SELECT lower(link_column) FROM mapaccord.layer WHERE l.id IN (id, source_layer_id)))
      AND CASE WHEN c.oid = a.original_oid THEN was.value IS DISTINCT FROM today -> was.key
               ELSE was.value - 2 IS DISTINCT FROM (today -> was.key) - 2 END) compared;
CALL mapaccord._describe('mapaccord._followed', 'Whether each attached layer still follows its table.', '{
    "layer_id": "The layer.",
    "users_table": "The table of that name, if there is one.",
    "unusable": "Why that table cannot be followed, or NULL.",
    "problem": "Why it is not followed now, or NULL."}');

CREATE FUNCTION mapaccord._attributes(users_table regclass) RETURNS TABLE (name text, type text, reading text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT attname, coalesce(kept, 'text'), format(
        CASE WHEN kept IS NOT NULL THEN 't.%1$I::' || kept
            WHEN atttypid = 'numeric'::regtype THEN 'trim_scale(t.%1$I)::text'
             ELSE 'CASE WHEN t.%1$I IS NOT NULL THEN concat(t.%1$I) END' END, attname)
    FROM pg_attribute LEFT JOIN (VALUES
        ('boolean'::regtype, 'boolean'), ('smallint', 'integer'), ('integer', 'integer'), ('bigint', 'bigint'),
            ('real', 'real'),
        ('double precision', 'double precision'), ('date', 'date'), ('time', 'time'), ('timestamp', 'timestamp'),
        ('timestamptz', 'timestamptz'), ('bytea', 'bytea'), ('text', 'text'), ('varchar', 'text'), ('bpchar', 'text')
    ) types (original, kept) ON original = atttypid
    WHERE attrelid = users_table AND attnum > 0 AND NOT attisdropped AND atttypid <> 'geometry'::regtype
    ORDER BY attnum;
END;
COMMENT ON FUNCTION mapaccord._attributes IS
    'A table''s columns, the type that each is copied as, and the expression that reads it from t.';

CREATE FUNCTION mapaccord._rows_sql(layer mapaccord.layer, attached mapaccord.attachment) RETURNS text
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    geom text := format('t.%I', attached.geometry_column);
BEGIN
    geom := format(
        CASE WHEN attached.given_srid IS NOT NULL THEN 'ST_SetSRID(%1$s, %2$s)'
             ELSE 'CASE WHEN ST_SRID(%1$s) IN (0, %2$s) THEN ST_SetSRID(%1$s, %2$s) '
                  'ELSE mapaccord._reproject(%1$s, (mapaccord._frame(ST_SRID(%1$s))).crs, %3$L, %2$s) END' END,
        format(CASE WHEN layer.geometry_type = 'Geometry' THEN 'ST_Force2D(%s)' ELSE '%s' END, geom), layer.srid,
            layer.crs);
    -- A mere attribute that was dropped or changed its type since the table was attached reads as NULL.
    RETURN format($sql$(
        SELECT coalesce(nullif((%s)::text, ''), '(no id)') COLLATE "C" AS id, CASE
            WHEN NOT ST_IsEmpty(t.%I) THEN %s END AS geom %s
        FROM %s t WHERE ($1::text[] IS NULL OR t.%I = ANY ($1::text[]::%s[])) AND (%s
        ))$sql$,
        (SELECT reading FROM mapaccord._attributes(attached.table_name::regclass) WHERE name = layer.id_column),
        attached.geometry_column, geom,
        (SELECT string_agg(format(', %s AS %s', coalesce(a.reading, 'NULL::' || f.type), f.stored), '')
         FROM mapaccord._fields(layer) f LEFT JOIN mapaccord._attributes(attached.table_name::regclass) a
             USING (name, type)),
        attached.table_name, layer.id_column, regexp_replace(attached.id_type, '^character$', 'bpchar'),
            coalesce(attached.condition, 'true'));
END $$;
COMMENT ON FUNCTION mapaccord._rows_sql IS
    'A subquery of an attached table''s rows as features. Its parameter is their ids, or NULL for all.';

CREATE FUNCTION mapaccord._keys_of(printed text[], id_type text) RETURNS text[]
LANGUAGE sql IMMUTABLE STRICT
RETURN ARRAY(
    SELECT CASE id_type WHEN 'numeric' THEN trim_scale(id::numeric)::text WHEN 'character' THEN rtrim(id) ELSE id END
    FROM unnest(printed) id);
COMMENT ON FUNCTION mapaccord._keys_of IS 'Ids as a trigger printed them, turned into ids as a copy stores them.';

CREATE TYPE mapaccord._changed AS (layer_id integer, ids text[], boxes geometry[]);
COMMENT ON TYPE mapaccord._changed IS
    'The features of a layer that changed, or NULL for all, with their old and new boxes.';

CREATE FUNCTION mapaccord._mirror(copy mapaccord.layer, ids text[]) RETURNS mapaccord._changed
LANGUAGE plpgsql SET search_path FROM CURRENT SET row_security = off SET extra_float_digits = 1 AS $$
DECLARE
    attached constant mapaccord.attachment := (SELECT a FROM mapaccord.attachment a WHERE layer_id = copy.id);
    attributes constant text[] := ARRAY(SELECT stored FROM mapaccord._fields(copy));
    link_attributes constant text[] := ARRAY(
        SELECT f.stored FROM mapaccord.layer l, mapaccord._field(copy, l.link_column) f
        WHERE copy.id IN (l.id, l.source_layer_id));
    changed mapaccord._changed;
    growth bigint;
BEGIN
    EXECUTE format($sql$
        WITH fresh AS (
            -- Rows that share an id are judged as one and listed, so that they hold up neither a load nor the queue.
            SELECT DISTINCT ON (id) id, geom, %3$s,
                   CASE WHEN count(*) OVER same > 1 THEN array_agg(geom) OVER same END AS repeats
            FROM %2$s r WINDOW same AS (PARTITION BY id
                ORDER BY geom ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
            ORDER BY id, geom),
        compared AS (
            SELECT coalesce(f.id, old.id) AS id, f, old.fid, ST_Envelope(coalesce(old.repaired, old.geom)) AS old_box,
                   (f.id, f.geom::bytea %4$s) IS DISTINCT FROM (old.id, old.geom::bytea %5$s)
                       OR f.repeats IS NOT NULL OR old.flaw LIKE '%% rows have this id' AS moved,
                   (%6$s) IS DISTINCT FROM (%7$s) AS edited
            FROM fresh f FULL JOIN (SELECT * FROM mapaccord.%1$I WHERE $2::text[] IS NULL OR id = ANY ($2)) old
                ON old.id = f.id),
        changed AS MATERIALIZED (SELECT * FROM compared WHERE moved OR edited),
        gone AS (DELETE FROM mapaccord.%1$I
            WHERE fid = ANY (ARRAY(SELECT fid FROM changed WHERE (f).id IS NULL)) RETURNING id),
        assessed AS MATERIALIZED (
            SELECT fid, (f).*, coalesce(cardinality((f).repeats) || ' rows have this id',
                mapaccord._flaw((f).geom)) AS flaw
            FROM changed WHERE (f).id IS NOT NULL),
        stored AS (
            INSERT INTO mapaccord.%1$I (fid, id, geom, flaw, repaired, %3$s)
            SELECT coalesce(fid, (SELECT coalesce(max(fid), 0) FROM mapaccord.%1$I) + row_number() OVER ()), id,
                   CASE WHEN flaw IS NULL OR repaired IS NOT NULL THEN geom END, flaw, repaired, %3$s
            FROM assessed, LATERAL (
                SELECT CASE WHEN flaw IS NOT NULL OR NOT mapaccord._is_plain(geom)
                    THEN mapaccord._repair(coalesce(ST_Collect(repeats), geom)) END AS repaired OFFSET 0) repair
            ON CONFLICT (id) DO UPDATE
            SET (geom, flaw, repaired, %3$s) = (excluded.geom, excluded.flaw, excluded.repaired, %8$s)),
        listed AS (
            SELECT id, old_box, ST_Envelope(coalesce(ST_Collect((f).repeats), (f).geom)) AS new_box
            FROM changed WHERE moved LIMIT mapaccord._most_ids() + 1)
        SELECT ARRAY(SELECT id FROM listed),
               ARRAY(SELECT box FROM listed, unnest(ARRAY[old_box, new_box]) box WHERE box IS NOT NULL),
               (SELECT count(*) FROM changed WHERE fid IS NULL) - (SELECT count(*) FROM gone)
        $sql$,
        copy.storage, mapaccord._rows_sql(copy, attached), array_to_string(attributes, ', '),
        (SELECT string_agg(', f.' || a, '') FROM unnest(link_attributes) a),
        (SELECT string_agg(', old.' || a, '') FROM unnest(link_attributes) a),
        'f.' || array_to_string(attributes, ', f.'), 'old.' || array_to_string(attributes, ', old.'),
        'excluded.' || array_to_string(attributes, ', excluded.'))
    INTO changed.ids, changed.boxes, growth USING ids, mapaccord._keys_of(ids, attached.id_type);

    UPDATE mapaccord.layer SET features = features + growth WHERE id = copy.id;
    changed.layer_id := copy.id;
    IF cardinality(changed.ids) > mapaccord._most_ids() THEN
        changed.ids := NULL;
        EXECUTE format('ANALYZE mapaccord.%I', copy.storage);
    END IF;
    RETURN changed;
END $$;
COMMENT ON FUNCTION mapaccord._mirror IS
    'Brings some rows of an attached layer''s copy up to date, or all for NULL. Returns those that need judging again.';

CREATE TABLE mapaccord.commit_hook (
    transaction_id xid8 NOT NULL DEFAULT pg_current_xact_id(),
    layer_id integer NOT NULL,
    PRIMARY KEY (transaction_id, layer_id)
);
CALL mapaccord._describe('mapaccord.commit_hook',
    'The layers that a transaction has to judge when it commits. No row outlives its transaction.', '{
    "transaction_id": "The transaction.", "layer_id": "The layer."}');

CREATE FUNCTION mapaccord._alert(edited integer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    modes constant text[] := ARRAY(SELECT mode FROM mapaccord._reading WHERE layer_id = edited);
BEGIN
    IF modes && '{immediate, reject}' THEN
        INSERT INTO mapaccord.commit_hook (layer_id) VALUES (edited) ON CONFLICT DO NOTHING;
    END IF;
    IF 'deferred' = ANY (modes) THEN
        NOTIFY mapaccord;
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._alert IS 'Has the watched checks of a layer judged: at commit, or by a worker.';

CREATE FUNCTION mapaccord._note_edit(layer_id integer, ids text[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO mapaccord.edit VALUES (layer_id, CASE
        WHEN cardinality(ids) <= mapaccord._most_ids() AND '' <> ALL (ids) THEN ids END);
    PERFORM mapaccord._alert(layer_id);
END $$;
COMMENT ON FUNCTION mapaccord._note_edit IS 'What a trigger does for one statement on an attached table.';

CREATE FUNCTION mapaccord._layer_lock(layer_id integer) RETURNS bigint
LANGUAGE sql IMMUTABLE RETURN hashtextextended('mapaccord layer ' || layer_id::text, 0);
COMMENT ON FUNCTION mapaccord._layer_lock IS 'The advisory lock on a layer''s features and lineage.';

CREATE FUNCTION mapaccord._lock_layers(reading integer[], changing integer[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    wanted record;
BEGIN
    -- The second pass locks what was derived or defined while the first one waited.
    FOR pass IN 1..2 LOOP
        FOR wanted IN
            WITH affected AS (SELECT * FROM mapaccord.layer
                WHERE id = ANY (changing) OR source_layer_id = ANY (changing))
            SELECT id, id IN (SELECT id FROM affected) AS exclusive FROM mapaccord.layer
            WHERE id = ANY (reading) OR id IN (
                SELECT unnest(ARRAY[id, source_layer_id]) FROM affected
                UNION ALL
                SELECT unnest(mapaccord._layers_of(check_id)) FROM mapaccord._reading
                WHERE layer_id = ANY (changing) AND mode IN ('immediate', 'reject'))
            ORDER BY id
        LOOP
            PERFORM CASE WHEN wanted.exclusive THEN pg_advisory_xact_lock(mapaccord._layer_lock(wanted.id))
                ELSE pg_advisory_xact_lock_shared(mapaccord._layer_lock(wanted.id)) END;
            -- An older snapshot would miss what was committed meanwhile. This fails such a transaction, to be retried.
            IF current_setting('transaction_isolation') <> 'read committed'
                AND has_table_privilege('mapaccord.layer', 'UPDATE')
                AND NOT current_setting('transaction_read_only')::boolean THEN
                PERFORM FROM mapaccord.layer WHERE id = wanted.id FOR SHARE;
            END IF;
        END LOOP;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._lock_layers IS
    'Locks layers that are to be read or changed, and all that changing them touches.';

CREATE FUNCTION mapaccord._all_or_wait(statements text[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET lock_timeout = '100ms' AS $$
DECLARE
    statement text;
BEGIN
    LOOP
        BEGIN
            FOREACH statement IN ARRAY statements LOOP
                EXECUTE statement;
            END LOOP;
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.1);
        END;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._all_or_wait IS
    'Runs statements that lock users'' tables, and holds none while it waits: loaders lock them in any order.';

CREATE FUNCTION mapaccord._enqueue(layer_id integer, derived boolean, keys text[]) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO mapaccord.pending
    SELECT DISTINCT check_id, side, key FROM (
        SELECT c.id, 0 FROM mapaccord.consistency_check c WHERE derived AND c.layer_id = _enqueue.layer_id
        UNION ALL
        SELECT n.check_id, n.id FROM mapaccord.neighbour n
        WHERE coalesce(n.derived_layer_id, n.layer_id) = _enqueue.layer_id
            AND derived = (n.derived_layer_id IS NOT NULL)
    ) sides (check_id, side), unnest(coalesce(keys, '{""}')) key
    ON CONFLICT DO NOTHING;
END;
COMMENT ON FUNCTION mapaccord._enqueue IS
    'Makes a derived layer''s subjects, or any layer''s features, pending in every check that reads them. NULL means '
    'all.';

CREATE FUNCTION mapaccord._propagate(changes mapaccord._changed[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    affected record;
BEGIN
    PERFORM mapaccord._enqueue(layer_id, false, ids) FROM unnest(changes);
    FOR affected IN
        SELECT l AS derived, CASE WHEN own.layer_id IS NULL THEN '{}' ELSE own.ids END AS derived_ids,
               CASE WHEN source.layer_id IS NULL THEN '{}' ELSE source.ids END AS source_ids, source.boxes
        FROM mapaccord.layer l
        LEFT JOIN unnest(changes) own ON own.layer_id = l.id AND own.ids IS DISTINCT FROM '{}'
        LEFT JOIN unnest(changes) source ON source.layer_id = l.source_layer_id AND source.ids IS DISTINCT FROM '{}'
        WHERE l.source_layer_id IS NOT NULL AND (own.layer_id IS NOT NULL OR source.layer_id IS NOT NULL)
    LOOP
        UPDATE mapaccord.layer SET features = features WHERE id = (affected.derived).id;
        PERFORM mapaccord._enqueue((affected.derived).id, true,
            mapaccord._relink(affected.derived, affected.derived_ids, affected.source_ids, affected.boxes));
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._propagate IS 'Carries changes to layers on to lineage and to pending work.';

CREATE FUNCTION mapaccord._catch_up(reading integer[], changing integer[] DEFAULT '{}') RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    edited constant integer[] := ARRAY(
        SELECT layer_id FROM mapaccord._followed f WHERE layer_id = ANY (reading) AND problem IS NULL
        AND EXISTS (SELECT FROM mapaccord.edit e WHERE e.layer_id = f.layer_id) ORDER BY 1);
    changes mapaccord._changed[] := '{}';
    attached record;
    noted record;
BEGIN
    -- The tables before the layers, as in a loading transaction.
    PERFORM mapaccord._all_or_wait(ARRAY(
        SELECT format('LOCK %s IN ACCESS SHARE MODE', table_name) FROM mapaccord.attachment
        WHERE layer_id = ANY (edited)));
    PERFORM mapaccord._lock_layers(reading, changing || edited);
    FOR attached IN SELECT * FROM mapaccord._followed WHERE layer_id = ANY (edited) AND problem IS NULL LOOP
        WITH taken AS (DELETE FROM mapaccord.edit WHERE layer_id = attached.layer_id RETURNING ids)
        SELECT EXISTS (SELECT FROM taken WHERE ids IS NULL) AS whole,
               ARRAY(SELECT DISTINCT unnest(ids) FROM taken LIMIT mapaccord._most_ids() + 1) AS ids INTO noted;
        changes := changes || mapaccord._mirror(
            mapaccord._layer(attached.layer_id),
            CASE WHEN NOT noted.whole AND cardinality(noted.ids) <= mapaccord._most_ids() THEN noted.ids END);
    END LOOP;
    PERFORM mapaccord._propagate(changes);
END $$;
COMMENT ON FUNCTION mapaccord._catch_up IS 'Locks layers, and brings those that are read up to date with their tables.';

CREATE FUNCTION mapaccord._refuse_new_conflicts(checked mapaccord.consistency_check) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    added constant bigint[] := ARRAY(
        -- All runs of this transaction count, since it may have had its edits judged before the commit.
        WITH first_change AS (
            SELECT DISTINCT ON (h.neighbour_id, h.subject, h.other_subject) h.*
            FROM mapaccord.run r JOIN mapaccord.run_change h ON h.run_id = r.id
            WHERE r.check_id = checked.id AND r.started_at >= now() AND r.guarded_by = pg_current_xact_id()
                AND h.finding = 'conflict'
            ORDER BY h.neighbour_id, h.subject, h.other_subject, h.id)
        SELECT v.id FROM first_change h
        JOIN mapaccord.verdict v
            ON (v.subject, v.other_subject, v.neighbour_id) = (h.subject, h.other_subject, h.neighbour_id)
        WHERE h.change = 'new' AND v.finding = 'conflict' AND v.waiver_id IS NULL
          -- A conflict that is where one was has only been renumbered, as by a reload under a serial key.
          AND NOT EXISTS (
              SELECT FROM first_change was WHERE was.change = 'fixed' AND was.neighbour_id = h.neighbour_id
              AND ST_AsText(was.geom, 7) = ST_AsText(v.geom, 7))
        ORDER BY v.size DESC, v.id);
    sentences constant text[] := ARRAY(
        SELECT format('At %s, %s', ST_AsText(v.geom, 6), v.reason)
        FROM unnest(added[1:10]) WITH ORDINALITY worst (id, rank) JOIN mapaccord.verdicts v USING (id) ORDER BY rank);
BEGIN
    IF cardinality(added) > 0 THEN
        RAISE 'The check % rejects this transaction, which adds %. %', checked.name,
            CASE cardinality(added) WHEN 1 THEN 'a conflict' ELSE cardinality(added) || ' conflicts' END, sentences[1]
            USING ERRCODE = '23MA1',
                  DETAIL = array_to_string(sentences[2:] || 'Nothing was committed.'::text, E'\n'),
                  HINT = 'Mend the geometry, or call mapaccord.waive before the commit.';
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._refuse_new_conflicts IS
    'Fails the transaction if it added a conflict that no waiver accepts.';

CREATE FUNCTION mapaccord._judge_live(layer_ids integer[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    live constant integer[] := ARRAY(
        SELECT check_id FROM mapaccord._reading WHERE layer_id = ANY (layer_ids) AND mode IN ('immediate', 'reject'));
    checked mapaccord.consistency_check;
BEGIN
    PERFORM mapaccord._catch_up(ARRAY(SELECT layer_id FROM mapaccord._reading WHERE check_id = ANY (live)));
    FOR checked IN SELECT * FROM mapaccord.consistency_check WHERE id = ANY (live) ORDER BY id LOOP
        PERFORM mapaccord._judge_pending(checked);
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._judge_live IS 'Brings the immediate and reject checks that read some layers up to date.';

CREATE FUNCTION mapaccord._at_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    layer_ids constant integer[] :=
        ARRAY(SELECT layer_id FROM mapaccord.commit_hook WHERE transaction_id = pg_current_xact_id());
BEGIN
    IF layer_ids <> '{}' THEN
        -- Edits that cannot be judged now must not be blamed on a later transaction, should the problem go away.
        UPDATE mapaccord.attachment a SET followed_table = NULL FROM mapaccord._followed f
        WHERE f.layer_id = a.layer_id AND a.layer_id = ANY (layer_ids) AND f.problem IS NOT NULL
            AND followed_table IS NOT NULL;
        PERFORM mapaccord._judge_live(layer_ids);
        DELETE FROM mapaccord.commit_hook WHERE transaction_id = pg_current_xact_id();
        PERFORM mapaccord._refuse_new_conflicts(c) FROM mapaccord.consistency_check c WHERE mode = 'reject';
    END IF;
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION mapaccord._at_commit FROM PUBLIC;
COMMENT ON FUNCTION mapaccord._at_commit IS
    'Judges a transaction''s edits as it commits, with the rights of this schema''s owner.';

CREATE CONSTRAINT TRIGGER judge_at_commit AFTER INSERT ON mapaccord.commit_hook
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION mapaccord._at_commit();
CREATE FUNCTION mapaccord._prepare_layer(name text, source text, link_column text, scale integer, may_exist boolean)
RETURNS mapaccord.layer LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    prepared mapaccord.layer;
    source_id integer;
BEGIN
    PERFORM mapaccord._claim_name(name, 'layer');
    prepared := (SELECT l FROM mapaccord.layer l WHERE l.name = name);
    source_id := CASE WHEN source IS NULL THEN prepared.source_layer_id ELSE (mapaccord._layer_named(source)).id END;
    IF prepared.id IS NOT NULL AND NOT may_exist THEN
        RAISE 'There is already a layer named %, with % features.', name, prepared.features
            USING ERRCODE = 'MA001', HINT = 'Add --replace to take its place or, with load, --append to add to it.';
    ELSIF link_column IS NOT NULL AND source_id IS NULL THEN
        RAISE '--link names the column that leads to the source layer, so it needs --from.' USING ERRCODE = 'MA001';
    ELSIF scale <= 0 THEN
        RAISE 'Expected the scale''s denominator, such as 50000, but got %.', scale USING ERRCODE = 'MA001';
    ELSIF prepared.id IN (
        WITH RECURSIVE ancestor (id) AS (
            SELECT source_id UNION SELECT l.source_layer_id FROM mapaccord.layer l JOIN ancestor USING (id))
        TABLE ancestor) THEN
        RAISE '% cannot derive from %: it would be its own source.', name, source USING ERRCODE = 'MA001';
    ELSIF source_id <> prepared.source_layer_id AND EXISTS (
        SELECT FROM mapaccord.neighbour WHERE derived_layer_id = prepared.id
        UNION ALL SELECT FROM mapaccord.consistency_check WHERE layer_id = prepared.id) THEN
        RAISE 'The source of % cannot change while checks compare the two.', name
            USING ERRCODE = 'MA001', HINT = 'Drop them first.';
    END IF;
    PERFORM mapaccord._catch_up(ARRAY[source_id], ARRAY[prepared.id]);

    prepared.id := coalesce(prepared.id, nextval('mapaccord.id_of_layer'));
    prepared.name := name;
    prepared.storage := 'feature_' || nextval('mapaccord.storage_number');
    prepared.features := 0;
    prepared.operator := NULL;
    prepared.link_column := nullif(
        coalesce(link_column, CASE WHEN source_id = prepared.source_layer_id THEN prepared.link_column END), '');
    prepared.source_layer_id := source_id;
    prepared.scale := coalesce(scale, prepared.scale);
    RETURN prepared;
END $$;
COMMENT ON FUNCTION mapaccord._prepare_layer IS
    'The first step of a load or an attach: checks and locks, and gives the new entry, which keeps the settings not '
    'given again.';

CREATE FUNCTION mapaccord._column_named(users_table regclass, wanted text, types regtype[], role text)
RETURNS pg_attribute LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    fitting constant pg_attribute[] := ARRAY(
        SELECT a FROM pg_attribute a WHERE attrelid = users_table AND attnum > 0 AND atttypid = ANY (types)
        ORDER BY attnum);
    named constant pg_attribute[] := ARRAY(
        SELECT a FROM unnest(fitting) a WHERE lower(attname::text) = lower(wanted) ORDER BY attname <> wanted LIMIT 1);
BEGIN
    IF cardinality(named) = 0 THEN
        RAISE '%', CASE WHEN wanted IS NULL
            THEN format('Which column of %s holds the %s? Name it with --%s.', users_table, role, role)
                        ELSE format('%s has no column named %L that can hold the %s.', users_table, wanted, role) END
            USING ERRCODE = 'MA002', HINT = mapaccord._it_has(ARRAY(SELECT attname::text FROM unnest(fitting)));
    END IF;
    RETURN named[1];
END $$;
COMMENT ON FUNCTION mapaccord._column_named IS
    'A table''s column of one of some types, or an error that lists those there are.';

CREATE FUNCTION mapaccord._inspect(
    users_table regclass, id_column text, geometry_column text, srid integer, OUT id pg_attribute,
    OUT geom pg_attribute, OUT frame mapaccord.layer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    found_srid integer;
BEGIN
    IF (SELECT relkind <> 'r' OR relpersistence = 't' FROM pg_class WHERE oid = users_table)
        OR EXISTS (SELECT FROM pg_inherits WHERE users_table IN (inhrelid, inhparent)) THEN
        RAISE '% is not an ordinary table, so triggers on it would miss some edits.', users_table
            USING ERRCODE = 'MA001',
            HINT = 'Views, temporary tables, and tables with partitions or inheritance cannot be attached.';
    END IF;
    id := mapaccord._column_named(users_table, coalesce(id_column, (
        SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
        WHERE indrelid = users_table AND indisprimary AND indnkeyatts = 1)),
        '{smallint, integer, bigint, numeric, double precision, text, varchar, bpchar, uuid}', 'id');
    geom := mapaccord._column_named(users_table, coalesce(geometry_column, (
        SELECT min(attname::text) FROM pg_attribute WHERE attrelid = users_table AND atttypid = 'geometry'::regtype
        HAVING count(*) = 1)),
        '{geometry}', 'geometry');
    found_srid := coalesce(srid, nullif(postgis_typmod_srid(geom.atttypmod), 0));
    IF found_srid IS NULL THEN
        EXECUTE format('SELECT ST_SRID(%1$I) FROM %2$s WHERE ST_SRID(%1$I) <> 0 LIMIT 1', geom.attname, users_table)
            INTO found_srid;
    END IF;
    IF coalesce(found_srid, 0) = 0 THEN
        RAISE '% has no coordinate system: its geometry has no SRID.', users_table USING ERRCODE = 'MA003',
            HINT = 'Name it with --crs, for example --crs EPSG:5186.';
    END IF;
    frame := mapaccord._frame(found_srid);
END $$;
COMMENT ON FUNCTION mapaccord._inspect IS 'A table''s id and geometry columns, and its coordinate system.';

CREATE FUNCTION mapaccord._fields_of(users_table regclass) RETURNS jsonb
LANGUAGE sql STABLE RETURN (SELECT jsonb_agg(jsonb_build_array(name, type)) FROM mapaccord._attributes(users_table));
COMMENT ON FUNCTION mapaccord._fields_of IS 'A table''s attributes, as the catalogue of layers lists them.';

CREATE FUNCTION mapaccord._copy_table(copy mapaccord.layer, attached mapaccord.attachment) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    examples text;
BEGIN
    BEGIN
        EXECUTE format($sql$
            SELECT string_agg(format('%%L (%%s times)', id, rows), ', ') FROM (
                SELECT id, count(*) AS rows FROM %s r GROUP BY id HAVING count(*) > 1 OR id = '(no id)' LIMIT 5) repeats
            $sql$, mapaccord._rows_sql(copy, attached)) INTO examples USING NULL::text[];
    EXCEPTION WHEN syntax_error OR undefined_column OR undefined_function OR datatype_mismatch
        OR invalid_text_representation THEN
        RAISE '% cannot be read with --where %: %.', attached.table_name, quote_nullable(attached.condition), SQLERRM
            USING ERRCODE = 'MA001', HINT = mapaccord._it_has(ARRAY(SELECT name FROM mapaccord._fields(copy)));
    END;
    IF examples IS NOT NULL THEN
        RAISE 'The column % of % cannot be its ids, because some are repeated or missing: %.', copy.id_column,
            attached.table_name, examples
            USING ERRCODE = 'MA001', HINT = 'Choose a unique column with --id.';
    END IF;
    PERFORM mapaccord._create_storage(copy);
    EXECUTE format('CREATE UNIQUE INDEX %I ON mapaccord.%I (id)', copy.storage || '_id', copy.storage);
    PERFORM mapaccord._mirror(copy, NULL);
    PERFORM mapaccord._index_storage(copy);
END $$;
COMMENT ON FUNCTION mapaccord._copy_table IS 'Makes the first copy of an attached table.';

CREATE FUNCTION mapaccord._require_usable(attached_id integer) RETURNS void
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    reason constant text := (SELECT unusable FROM mapaccord._followed WHERE layer_id = attached_id);
BEGIN
    IF reason IS NOT NULL THEN
        RAISE 'The layer % cannot be read. %', (mapaccord._layer(attached_id)).name, reason USING ERRCODE = 'MA001',
            HINT = 'Mend that, or attach another table with --replace.';
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._require_usable IS 'Refuses an attached layer whose table cannot be followed.';

CREATE FUNCTION mapaccord.attach(
    users_table regclass, name text, id_column text DEFAULT NULL, source text DEFAULT NULL,
    link_column text DEFAULT NULL, geometry_column text DEFAULT NULL, srid integer DEFAULT NULL,
    condition text DEFAULT NULL, scale integer DEFAULT NULL, replace boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    previous mapaccord.layer;
    attached mapaccord.attachment;
    facts record;
    declared text;
    copy mapaccord.layer;
BEGIN
    -- Before anything is read, because another transaction may be attaching under this name.
    PERFORM mapaccord._claim_name(name, 'layer');
    previous := (SELECT l FROM mapaccord.layer l WHERE l.name = name);
    attached := (
        SELECT a FROM mapaccord.attachment a
        WHERE a.layer_id = previous.id AND to_regclass(a.table_name) = users_table);
    facts := mapaccord._inspect(
        users_table,
        coalesce(id_column, CASE WHEN attached.layer_id IS NOT NULL THEN previous.id_column END),
        coalesce(geometry_column, CASE
            WHEN mapaccord._columns(users_table) ? attached.geometry_column THEN attached.geometry_column END),
        coalesce(srid, attached.given_srid));
    declared := postgis_typmod_type((facts.geom).atttypmod);
    PERFORM mapaccord._unfollow(previous.id) WHERE previous.id IS NOT NULL;
    copy.id := coalesce(previous.id, nextval('mapaccord.id_of_layer'));
    copy.name := name;
    copy.id_column := (facts.id).attname;
    PERFORM mapaccord._follow(copy, users_table);

    copy := jsonb_populate_record(mapaccord._prepare_layer(name, source, link_column, scale, replace),
        jsonb_build_object(
        'id', copy.id, 'id_column', copy.id_column, 'srid', (facts.frame).srid, 'crs', (facts.frame).crs,
        'crs_name', (facts.frame).crs_name, 'unit', (facts.frame).unit,
        'geometry_type', CASE WHEN declared ~ '^(Multi)?(Point|LineString|Polygon)Z?M?$' THEN declared
            ELSE 'Geometry' END,
        'fields', mapaccord._fields_of(users_table)));
    attached := ROW(
        copy.id, (pg_identify_object('pg_class'::regclass, users_table, 0)).identity, users_table, users_table::oid,
        mapaccord._columns(users_table), (facts.id).atttypid::regtype::text, (facts.geom).attname::text,
        coalesce(srid, attached.given_srid), nullif(coalesce(condition, attached.condition), ''));
    PERFORM mapaccord._save_layer(copy);
    DELETE FROM mapaccord.attachment WHERE layer_id = copy.id;
    INSERT INTO mapaccord.attachment SELECT attached.*;
    PERFORM mapaccord._require_usable(copy.id);

    PERFORM mapaccord._copy_table(copy, attached);
    PERFORM mapaccord._propagate(ARRAY[(copy.id, NULL, NULL)::mapaccord._changed]);
    PERFORM mapaccord._publish(copy, previous.storage);
    -- What the table holds is already committed, so there is nothing to reject.
    PERFORM mapaccord._judge_live(ARRAY[copy.id]);
    NOTIFY mapaccord;
END $$;
COMMENT ON FUNCTION mapaccord.attach IS
    'Takes a table as a layer, and follows its changes. Only triggers are added to it. Ids default to its primary key.';

CREATE FUNCTION mapaccord._reread(layer_ids integer[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    broken record;
BEGIN
    FOR broken IN
        SELECT a.layer_id, a.columns, f.users_table, l AS entry, l.name
        FROM mapaccord._followed f JOIN mapaccord.attachment a USING (layer_id)
        JOIN mapaccord.layer l ON l.id = layer_id
        WHERE l.id = ANY (layer_ids) AND f.problem IS NOT NULL ORDER BY l.id
    LOOP
        PERFORM mapaccord._require_usable(broken.layer_id);
        IF broken.columns = mapaccord._columns(broken.users_table) THEN
            -- The copy still fits, so only the rows that differ from it will be judged.
            PERFORM mapaccord._unfollow(broken.layer_id);
            PERFORM mapaccord._follow(broken.entry, broken.users_table);
            UPDATE mapaccord.attachment SET followed_table = broken.users_table, original_oid = broken.users_table
            WHERE layer_id = broken.layer_id;
        ELSE
            PERFORM mapaccord.attach(broken.users_table, broken.name, replace => true);
        END IF;
    END LOOP;
    INSERT INTO mapaccord.edit SELECT layer_id, NULL FROM mapaccord.attachment WHERE layer_id = ANY (layer_ids);
    PERFORM mapaccord._catch_up(layer_ids);
    PERFORM mapaccord._judge_live(ARRAY(SELECT layer_id FROM mapaccord.attachment WHERE layer_id = ANY (layer_ids)));
    NOTIFY mapaccord;
END $$;
COMMENT ON FUNCTION mapaccord._reread IS
    'Locks layers, and compares every row of the attached ones with their tables, following again those that were '
    'replaced.';
CREATE FUNCTION mapaccord._drop_check(checked mapaccord.consistency_check) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM FROM mapaccord.consistency_check WHERE id = checked.id FOR UPDATE;
    PERFORM mapaccord._drop_relation('VIEW', 'check_' || checked.name);
    PERFORM mapaccord._sweep_verdicts(checked.id);
    DELETE FROM mapaccord.verdict WHERE check_id = checked.id;
    DELETE FROM mapaccord.run_change WHERE run_id IN (SELECT id FROM mapaccord.run WHERE check_id = checked.id);
    DELETE FROM mapaccord.consistency_check WHERE id = checked.id;
END $$;
COMMENT ON FUNCTION mapaccord._drop_check IS 'Removes a check, with its verdicts, history and waivers.';

CREATE FUNCTION mapaccord.drop(name text, cascade boolean DEFAULT false) RETURNS text[]
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    layers mapaccord.layer[];
    checks mapaccord.consistency_check[];
    offering text[];
    doomed mapaccord.layer;
BEGIN
    PERFORM pg_advisory_xact_lock(mapaccord._name_lock(name));
    layers := ARRAY(
        WITH RECURSIVE family (id, depth) AS (
            SELECT l.id, 0 FROM mapaccord.layer l WHERE l.name = name
            UNION ALL SELECT l.id, depth + 1 FROM mapaccord.layer l JOIN family f ON l.source_layer_id = f.id)
        SELECT mapaccord._layer(id) FROM family ORDER BY depth DESC, id);
    -- The triggers first, because a loading transaction locks its table before it locks layers.
    PERFORM mapaccord._unfollow(l.id) FROM unnest(layers) l;
    PERFORM mapaccord._lock_layers('{}', ARRAY(SELECT l.id FROM unnest(layers) l));
    checks := ARRAY(
        SELECT c FROM mapaccord.consistency_check c
        WHERE c.name = name OR mapaccord._layers_of(c.id) && ARRAY(SELECT l.id FROM unnest(layers) l) ORDER BY c.name);
    offering := ARRAY(
        SELECT s.name FROM mapaccord.site s WHERE s.url IS NULL AND s.id IN (
            SELECT t.site_id FROM mapaccord.offered_table t JOIN unnest(layers) l ON l.name = t.relation)
        ORDER BY s.name);

    DELETE FROM mapaccord.job j WHERE j.name = name
        OR j.name IN (SELECT l.name FROM unnest(layers) l UNION SELECT c.name FROM unnest(checks) c);
    IF cardinality(layers) + cardinality(checks) = 0 AND FOUND THEN
        RETURN ARRAY[name];
    ELSIF cardinality(layers) + cardinality(checks) = 0 THEN
        IF EXISTS (SELECT FROM mapaccord.site s WHERE s.name = name) THEN
            RAISE '% is a site. Remove it with: mapaccord site remove', name USING ERRCODE = 'MA002';
        ELSIF EXISTS (SELECT FROM mapaccord.map_units u WHERE u.library = name) THEN
            RAISE '% is a library of sheets. Remove it with: mapaccord sheets remove', name USING ERRCODE = 'MA002';
        END IF;
        RAISE 'The database has no layer or check named %.', quote_nullable(name)
            USING ERRCODE = 'MA002', HINT = mapaccord._it_has(ARRAY(
            SELECT l.name FROM mapaccord.layer l UNION SELECT c.name FROM mapaccord.consistency_check c ORDER BY 1));
    ELSIF cardinality(layers) + cardinality(checks) + cardinality(offering) > 1 AND NOT cascade THEN
        RAISE '% is needed by %.', name, array_to_string(
            ARRAY(SELECT 'the check ' || c.name FROM unnest(checks) c)
            || ARRAY(SELECT 'the layer ' || l.name FROM unnest(layers) l WHERE l.name <> name)
            || ARRAY(SELECT 'the site ' || s FROM unnest(offering) s), ', ')
            USING ERRCODE = 'MA001', HINT = 'Add --cascade to drop them all.'
            || CASE WHEN cardinality(offering) > 0 THEN ' A site stays, and stops offering the layer.' ELSE '' END;
    END IF;

    IF cardinality(offering) > 0 THEN
        DELETE FROM mapaccord.offered_table t USING mapaccord.site s, unnest(layers) l
        WHERE t.site_id = s.id AND s.url IS NULL AND t.relation = l.name;
        -- A new version of the row is how open federations learn that a site changed.
        UPDATE mapaccord.site s SET url = NULL WHERE s.name = ANY (offering);
    END IF;

    PERFORM mapaccord._drop_check(c) FROM unnest(checks) c;
    FOREACH doomed IN ARRAY layers LOOP
        DELETE FROM mapaccord.candidate WHERE layer_id = doomed.id;
        DELETE FROM mapaccord.lineage WHERE layer_id = doomed.id;
        -- The entry first: its triggers remove what other capabilities have built on the table.
        DELETE FROM mapaccord.layer WHERE id = doomed.id;
        PERFORM mapaccord._drop_relation('VIEW', 'layer_' || doomed.name),
            mapaccord._drop_relation('TABLE', doomed.storage);
    END LOOP;
    RETURN ARRAY(SELECT c.name FROM unnest(checks) c) || ARRAY(SELECT l.name FROM unnest(layers) l);
END $$;
COMMENT ON FUNCTION mapaccord.drop IS
    'Removes a layer or a check, and returns the names of all that went. An attached table stays, without our '
    'triggers.';

CREATE FUNCTION mapaccord.detach(name text, cascade boolean DEFAULT false) RETURNS text[]
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    named mapaccord.layer;
BEGIN
    PERFORM pg_advisory_xact_lock(mapaccord._name_lock(name));
    named := mapaccord._layer_named(name);
    IF NOT EXISTS (SELECT FROM mapaccord.attachment WHERE layer_id = named.id) THEN
        RAISE '% is not an attached table.', name USING ERRCODE = 'MA001', HINT = 'Remove it with drop.';
    END IF;
    RETURN mapaccord.drop(name, cascade);
END $$;
COMMENT ON FUNCTION mapaccord.detach IS 'Removes an attached layer, and leaves its table as it was before.';
CREATE VIEW mapaccord.status AS
SELECT c.id, c.name AS check_name, c.mode, c.judged_at, work.pending,
       work.pending > 0 OR broken.problem IS NOT NULL AS stale, broken.problem
FROM mapaccord.consistency_check c JOIN mapaccord.layer l ON l.id = c.layer_id,
LATERAL (
    SELECT (SELECT CASE WHEN bool_or(key = '') THEN greatest(l.features, 1) ELSE count(*) END
            FROM mapaccord.pending WHERE check_id = c.id)
         + (SELECT coalesce(sum(coalesce(cardinality(e.ids), greatest(edited.features, 1))), 0)::bigint
            FROM mapaccord.edit e JOIN mapaccord.layer edited ON edited.id = e.layer_id
            WHERE e.layer_id = ANY (mapaccord._layers_of(c.id))) AS pending) work,
LATERAL (
    SELECT string_agg(problem, ' ' ORDER BY layer_id) AS problem FROM mapaccord._followed
    WHERE layer_id = ANY (mapaccord._layers_of(c.id))) broken;
CALL mapaccord._describe('mapaccord.status', 'Whether each check''s verdicts are current.', '{
    "id": "The key.",
    "check_name": "The check.",
    "mode": "How it is kept current: off, deferred, immediate or reject.",
    "judged_at": "When it was last judged.",
    "pending": "About how many edited features wait to be judged.",
    "stale": "Whether its verdicts may be out of date: work is pending, or there is a problem.",
    "problem": "Why edits are no longer followed. watch mends it."}');

CREATE VIEW mapaccord.checks AS
SELECT c.id, c.name, l.name AS layer, s.name AS source_layer,
       ARRAY(
           SELECT concat_ws(':', b.name, d.name)
           FROM mapaccord.neighbour n
           JOIN mapaccord.layer b ON b.id = n.layer_id LEFT JOIN mapaccord.layer d ON d.id = n.derived_layer_id
           WHERE n.check_id = c.id ORDER BY n.position) AS against,
       c.method, c.tolerance, 'check_' || c.name AS view_name
FROM mapaccord.consistency_check c
JOIN mapaccord.layer l ON l.id = c.layer_id JOIN mapaccord.layer s ON s.id = l.source_layer_id;
CALL mapaccord._describe('mapaccord.checks', 'What each check compares.', '{
    "id": "The key.",
    "name": "The check''s name.",
    "layer": "The derived layer that is checked.",
    "source_layer": "The layer that it was derived from.",
    "against": "The neighbours, each as LAYER or LAYER:DERIVED.",
    "method": "The method that decides the findings.",
    "tolerance": "In metres on the ground.",
    "view_name": "The view in this schema that shows its verdicts, typed for QGIS."}');

CREATE FUNCTION mapaccord.define_check(
    name text, layer text, against text[] DEFAULT '{}', method text DEFAULT 'hybrid',
        tolerance double precision DEFAULT 0.001)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
BEGIN
    PERFORM mapaccord._define_check(name, layer, against, method, tolerance);
    -- A watched check is never left waiting for somebody to run it.
    PERFORM mapaccord._judge_pending(c) FROM mapaccord._check_named(name) c WHERE c.mode <> 'off';
END $$;
COMMENT ON FUNCTION mapaccord.define_check IS
    'Defines a check, in place of any of that name. Each of against is LAYER or LAYER:DERIVED; none means the layer '
    'itself.';

CREATE FUNCTION mapaccord._require_links(checked mapaccord.consistency_check) RETURNS void
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    unlinked mapaccord.layer;
BEGIN
    SELECT * INTO unlinked FROM mapaccord.layer l
    WHERE (l.id = checked.layer_id
        OR l.id IN (SELECT derived_layer_id FROM mapaccord.neighbour WHERE check_id = checked.id))
      AND l.features > 0 AND NOT EXISTS (SELECT FROM mapaccord.lineage WHERE layer_id = l.id);
    IF FOUND THEN
        RAISE 'No feature of % is linked to one of %, so nothing could be judged.',
            unlinked.name, (mapaccord._layer(unlinked.source_layer_id)).name USING ERRCODE = 'MA001',
            HINT = 'Check both layers'' coordinate systems, and the --from and --link that it was given.';
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._require_links IS 'Refuses a run that would pass only because nothing is linked.';

CREATE FUNCTION mapaccord.run_check(name text)
RETURNS TABLE (pairs bigint, consistent bigint, weakened bigint, conflict bigint, waived bigint)
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    checked mapaccord.consistency_check;
BEGIN
    PERFORM pg_advisory_xact_lock(mapaccord._name_lock(name));
    checked := mapaccord._check_named(name);
    PERFORM mapaccord._reread(mapaccord._layers_of(checked.id));
    PERFORM mapaccord._require_links(checked);
    INSERT INTO mapaccord.pending VALUES (checked.id, 0, '') ON CONFLICT DO NOTHING;
    PERFORM mapaccord._judge_pending(checked);
    RETURN QUERY SELECT s.pairs, s.consistent, s.weakened, s.conflict, s.waived
        FROM mapaccord.summary s WHERE s.check_name = checked.name AND s.chosen;
END $$;
COMMENT ON FUNCTION mapaccord.run_check IS 'Judges every pair of a check, in SQL, and returns its totals.';

CREATE FUNCTION mapaccord.watch(name text, mode text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    checked mapaccord.consistency_check;
BEGIN
    PERFORM pg_advisory_xact_lock(mapaccord._name_lock(name));
    checked := mapaccord._check_named(name);
    mode := coalesce(mode, nullif(checked.mode, 'off'), 'immediate');
    IF mode NOT IN ('immediate', 'reject', 'deferred', 'off') THEN
        RAISE '% is no mode. Expected one of: immediate, reject, deferred, off.', quote_literal(mode)
            USING ERRCODE = 'MA001';
    END IF;
    IF mode <> 'off' THEN
        -- Renewing a trigger waits for the writers that began under the old mode, and needs no further right.
        PERFORM mapaccord._all_or_wait(ARRAY(
            SELECT format(
                'CREATE OR REPLACE TRIGGER mapaccord_%1$s_truncate AFTER TRUNCATE ON %2$s '
                'EXECUTE FUNCTION mapaccord._record_%1$s()', layer_id, users_table)
            FROM mapaccord._followed WHERE layer_id = ANY (mapaccord._layers_of(checked.id)) AND problem IS NULL));
        PERFORM mapaccord._reread(mapaccord._layers_of(checked.id));
        PERFORM mapaccord._judge_pending(checked);
    END IF;
    UPDATE mapaccord.consistency_check c SET mode = mode WHERE c.id = checked.id;
END $$;
COMMENT ON FUNCTION mapaccord.watch IS
    'Makes a check current and keeps it so: immediate, reject, deferred or off. With no mode it keeps its own, or '
    'takes immediate.';

CREATE PROCEDURE mapaccord.refresh(name text DEFAULT NULL)
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    wanted constant integer[] := CASE
        WHEN name IS NULL THEN ARRAY(SELECT id FROM mapaccord.consistency_check WHERE mode <> 'off')
        ELSE ARRAY[(mapaccord._check_named(name)).id] END;
    checked mapaccord.consistency_check;
    broken record;
BEGIN
    PERFORM mapaccord._catch_up(ARRAY(SELECT layer_id FROM mapaccord._reading WHERE check_id = ANY (wanted)));
    FOR checked IN SELECT * FROM mapaccord.consistency_check WHERE id = ANY (wanted) ORDER BY id LOOP
        PERFORM mapaccord._judge_pending(checked);
    END LOOP;
    FOR broken IN SELECT * FROM mapaccord.status WHERE id = ANY (wanted) AND problem IS NOT NULL LOOP
        RAISE WARNING 'The check % is stale. % Mend it with watch.', broken.check_name, broken.problem
            USING ERRCODE = '01MA1';
    END LOOP;
END $$;
COMMENT ON PROCEDURE mapaccord.refresh IS 'Judges the pending work of one check, or of all that are watched.';

CREATE PROCEDURE mapaccord._require_features(layer mapaccord.layer, ids text[])
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    missing text;
BEGIN
    EXECUTE format(
        'SELECT quote_nullable(w) FROM unnest($1) w WHERE NOT EXISTS (SELECT FROM %s f WHERE f.id = w)',
        mapaccord._shapes_sql(layer.id, layer.id))
    INTO missing USING ids;
    IF missing IS NOT NULL THEN
        RAISE 'The layer % has no feature with the id % and a geometry.', layer.name, missing USING ERRCODE = 'MA002';
    END IF;
END $$;
COMMENT ON PROCEDURE mapaccord._require_features IS 'Refuses ids that name no feature with a geometry.';

CREATE FUNCTION mapaccord.set_link(layer text, derived_id text, source_ids text[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    derived mapaccord.layer := mapaccord._derived_layer(layer);
BEGIN
    PERFORM mapaccord._catch_up(ARRAY[derived.id, derived.source_layer_id], ARRAY[derived.id]);
    derived := mapaccord._derived_layer(layer);
    CALL mapaccord._require_features(derived, ARRAY[derived_id]);
    CALL mapaccord._require_features(mapaccord._layer(derived.source_layer_id), source_ids);
    INSERT INTO mapaccord.lineage_correction VALUES (derived.id, derived_id, coalesce(source_ids, '{}'))
    ON CONFLICT ON CONSTRAINT lineage_correction_pkey DO UPDATE SET source_ids = excluded.source_ids;
    PERFORM mapaccord._propagate(ARRAY[(derived.id, ARRAY[derived_id], '{}')::mapaccord._changed]),
        mapaccord._alert(derived.id);
END $$;
COMMENT ON FUNCTION mapaccord.set_link IS
    'Says which sources a derived feature stands for, in place of what was found. An empty array unlinks it.';

CREATE FUNCTION mapaccord._element(unit integer, number bigint DEFAULT 0) RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN unit * 1000000000::bigint + number;
COMMENT ON FUNCTION mapaccord._element IS 'The id of a unit''s piece, arc or node.';

CREATE FUNCTION mapaccord._number_of(element bigint) RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN element % 1000000000;
COMMENT ON FUNCTION mapaccord._number_of IS 'The number of a piece, arc or node within its unit.';

CREATE FUNCTION mapaccord._unit_of(element bigint) RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN element / 1000000000;
COMMENT ON FUNCTION mapaccord._unit_of IS 'The unit of a piece, arc or node.';

CREATE FUNCTION mapaccord._library_lock(library text) RETURNS bigint
LANGUAGE sql IMMUTABLE RETURN hashtextextended('mapaccord library ' || library, 0);
COMMENT ON FUNCTION mapaccord._library_lock IS 'The advisory lock on a library. It is taken before any lock on a name.';

CREATE TABLE mapaccord.series (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    library text NOT NULL,
    layer text NOT NULL,
    crs text NOT NULL,
    crs_name text NOT NULL,
    srid integer NOT NULL,
    columns text[] NOT NULL DEFAULT '{}',
    UNIQUE (library, layer)
);
CALL mapaccord._describe('mapaccord.series', 'One layer of a library of sheets, across all its sheets.', '{
    "id": "The key.",
    "library": "The library''s name.",
    "layer": "The layer''s name within the library.",
    "crs": "The coordinate system of all its units, as WKT.",
    "crs_name": "The coordinate system''s code or name.",
    "srid": "Its SRID.",
    "columns": "Every attribute that one of its sheets ever had, in the order in which pieces store them."}');

CREATE TABLE mapaccord.map_unit (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    series_id integer NOT NULL REFERENCES mapaccord.series ON DELETE CASCADE,
    name text NOT NULL,
    merged_from text[],
    layer_id integer UNIQUE REFERENCES mapaccord.layer ON DELETE CASCADE,
    scale integer CHECK (scale > 0),
    grid_row integer,
    grid_column integer,
    frame geometry,
    frame_from text CHECK (frame_from IN ('index', 'grid', 'data')),
    hull geometry,
    digest bytea,
    fields jsonb NOT NULL DEFAULT '[]',
    has_z boolean NOT NULL DEFAULT false,
    features bigint NOT NULL DEFAULT 0,
    pieces bigint NOT NULL DEFAULT 0,
    lines bigint NOT NULL DEFAULT 0,
    faces bigint NOT NULL DEFAULT 0,
    points bigint NOT NULL DEFAULT 0,
    arcs bigint NOT NULL DEFAULT 0,
    nodes bigint NOT NULL DEFAULT 0,
    UNIQUE (series_id, name)
);
CALL mapaccord._describe('mapaccord.map_unit', 'One layer of one sheet, or of several that were merged.', '{
    "id": "The key.",
    "series_id": "Its library and layer.",
    "name": "The name of the sheet, or of the merged layer.",
    "merged_from": "The units that it was merged from. NULL for a sheet.",
    "layer_id": "The layer that a merged unit is.",
    "scale": "The scale''s denominator, if known.",
    "grid_row": "The sheet''s row, from 1 at the top.",
    "grid_column": "The sheet''s column, from 1 at the left.",
    "frame": "The sheet''s edge. NULL for a merged unit, and for an empty sheet that was given none.",
    "frame_from": "Where the frame came from: index, grid or data.",
    "hull": "The convex hull of the sheet''s features.",
    "digest": "A hash of the sheet''s features, by which it is known if it comes again.",
    "fields": "The name and type of each attribute that the sheet has.",
    "has_z": "Whether its points have heights.",
    "features": "How many features it has.",
    "pieces": "How many single parts they have. A feature with no geometry counts as one.",
    "lines": "How many of the pieces are lines.",
    "faces": "How many are polygons.",
    "points": "How many are points.",
    "arcs": "How many arcs it has: its lines, and the edges of its faces.",
    "nodes": "How many nodes a sheet has."}');

CREATE TABLE mapaccord.piece (
    id bigint PRIMARY KEY,
    dimension smallint,
    continues boolean NOT NULL,
    nearest real,
    furthest real,
    feature_id text COLLATE "C" NOT NULL,
    attributes text[] NOT NULL,
    geom geometry
);
CREATE INDEX faces_by_margin ON mapaccord.piece (mapaccord._unit_of(id), nearest) WHERE dimension = 2;
CALL mapaccord._describe('mapaccord.piece', 'The single lines, faces and points that sheets'' features consist of.', '{
    "id": "The key.",
    "dimension": "0 for a point, 1 for a line, 2 for a face, and NULL for a feature with no geometry.",
    "continues": "Whether it goes on from the piece before it: a line is cut where it joins or leaves the frame.",
    "nearest": "How near a face comes to the edge of the sheet, in metres.",
    "furthest": "How far a line gets from the frame, in metres.",
    "feature_id": "The id of its feature within the sheet.",
    "attributes": "The feature''s values as text, so that sheets may differ in their columns and types.",
    "geom": "The geometry."}');

CREATE TABLE mapaccord.arc (
    id bigint PRIMARY KEY,
    start_node integer NOT NULL,
    end_node integer NOT NULL,
    left_face integer,
    right_face integer,
    geom geometry
);
CREATE INDEX arcs_by_left_face ON mapaccord.arc (mapaccord._element(mapaccord._unit_of(id), left_face))
    WHERE left_face IS NOT NULL;
CREATE INDEX arcs_by_right_face ON mapaccord.arc (mapaccord._element(mapaccord._unit_of(id), right_face))
    WHERE right_face IS NOT NULL;
CALL mapaccord._describe('mapaccord.arc', 'The lines of sheets, and the edges of the faces of all units.', '{
    "id": "The key. That of a line is also the id of its piece.",
    "start_node": "The number of the node at its start.",
    "end_node": "The number of the node at its end.",
    "left_face": "The number of the face on its left. NULL for a line.",
    "right_face": "The number of the face on its right, if there is one.",
    "geom": "The points of an edge. Those of a line are with its piece."}');

CREATE TABLE mapaccord.node (
    id bigint PRIMARY KEY,
    x double precision NOT NULL,
    y double precision NOT NULL,
    to_left real NOT NULL,
    to_top real NOT NULL,
    to_right real NOT NULL,
    to_bottom real NOT NULL,
    margin real,
    arcs integer[] NOT NULL,
    ends bytea
);
CREATE INDEX nodes_by_margin ON mapaccord.node (mapaccord._unit_of(id), margin) WHERE margin IS NOT NULL;
CALL mapaccord._describe('mapaccord.node', 'Where the arcs of sheets end.', '{
    "id": "The key.",
    "x": "Its easting.",
    "y": "Its northing.",
    "to_left": "Its distance from the left side of the frame, in metres.",
    "to_top": "Its distance from the top.",
    "to_right": "Its distance from the right side.",
    "to_bottom": "Its distance from the bottom.",
    "margin": "How far inside the sheet it may be, by which seam nodes are found. NULL on the edge of a face.",
    "arcs": "The numbers of its arcs: positive for one that starts here, negative for one that ends here.",
    "ends": "For each line here, the ids of node and arc and the metres to the frame, packed for a merge."}');

CREATE TABLE mapaccord.merge_setting (
    merged_id integer PRIMARY KEY REFERENCES mapaccord.map_unit ON DELETE CASCADE,
    tolerance double precision NOT NULL,
    match text[] NOT NULL,
    directed boolean NOT NULL,
    linked boolean NOT NULL,
    trust text[] NOT NULL,
    stale boolean NOT NULL DEFAULT false,
    last_fid bigint NOT NULL DEFAULT 0,
    last_node bigint NOT NULL DEFAULT 0
);
CALL mapaccord._describe('mapaccord.merge_setting', 'How each merged unit is merged.', '{
    "merged_id": "The merged unit.",
    "tolerance": "The widest gap that is closed, in metres.",
    "match": "The attributes that must agree.",
    "directed": "Whether arcs that run against each other stay two.",
    "linked": "Whether its layer is a view of the sheets, and no copy.",
    "trust": "The sheets whose side of a gap stays put, the most trusted first.",
    "stale": "Whether a link was forced or forbidden since it was merged.",
    "last_fid": "The last number that was set aside for a feature or an edge.",
    "last_node": "The last number that was set aside for a node."}');

CREATE TABLE mapaccord.merge_member (
    merged_id integer NOT NULL REFERENCES mapaccord.map_unit ON DELETE CASCADE,
    unit_id integer NOT NULL REFERENCES mapaccord.map_unit ON DELETE CASCADE,
    fid_shift bigint NOT NULL,
    node_shift bigint NOT NULL,
    trust integer NOT NULL,
    absorbed_lines bigint NOT NULL DEFAULT 0,
    absorbed_faces bigint NOT NULL DEFAULT 0,
    has_multi boolean NOT NULL DEFAULT false,
    PRIMARY KEY (merged_id, unit_id)
);
CALL mapaccord._describe('mapaccord.merge_member', 'The sheets of each merged unit.', '{
    "merged_id": "The merged unit.",
    "unit_id": "The sheet.",
    "fid_shift": "What is added to the number of a piece to renumber it.",
    "node_shift": "What is added to the number of a node to renumber it.",
    "trust": "A gap closes on the side where this is higher.",
    "absorbed_lines": "How many of its lines are in a feature that another piece leads.",
    "absorbed_faces": "How many of its faces are.",
    "has_multi": "Whether one of its faces leads a feature of several polygons."}');

CREATE TABLE mapaccord.seam_piece (
    id bigint PRIMARY KEY,
    piece_id bigint NOT NULL,
    feature bigint NOT NULL,
    position integer,
    dimension smallint NOT NULL,
    reversed boolean NOT NULL,
    has_z boolean,
    start_mate bigint,
    end_mate bigint,
    start_node integer,
    end_node integer,
    start_point geometry,
    end_point geometry,
    shape geometry
);
CREATE INDEX seam_pieces_by_feature ON mapaccord.seam_piece (feature, position);
CALL mapaccord._describe('mapaccord.seam_piece', 'The pieces that a merge changes. All others stay as they are.', '{
    "id": "The merged unit, and the piece''s new number.",
    "piece_id": "The piece.",
    "feature": "The id here of the piece that leads its merged feature. For a copy, that of the line that was kept.",
    "dimension": "1 for a line, and 2 for a face.",
    "position": "Its place in the merged feature, from 1. NULL for a copy that was left out.",
    "reversed": "Whether it runs against the merged arc.",
    "has_z": "Whether any piece of its arc has heights, so that all must.",
    "start_mate": "The piece that its start is fused to: positive for that piece''s start, negative for its end.",
    "end_mate": "The piece that its end is fused to.",
    "start_node": "The new number of the node at its start, if that became one with another.",
    "end_node": "The new number of the node at its end, likewise.",
    "start_point": "Where its start has moved to, if it has.",
    "end_point": "Where its end has moved to, if it has.",
    "shape": "The merged face, on the piece that leads it."}');

CREATE TABLE mapaccord.seam_link (
    id bigint GENERATED ALWAYS AS IDENTITY,
    merged_id integer NOT NULL,
    reversed boolean NOT NULL,
    forced boolean NOT NULL,
    first_end bigint NOT NULL,
    second_end bigint NOT NULL,
    x double precision NOT NULL,
    y double precision NOT NULL,
    gap double precision NOT NULL,
    confidence real NOT NULL,
    action text NOT NULL,
    differing text[],
    PRIMARY KEY (merged_id, first_end, second_end)
);
CALL mapaccord._describe('mapaccord.seam_link', 'What a merge matched across its seams.', '{
    "id": "A number that is unique among all links.",
    "merged_id": "The merged unit.",
    "reversed": "Whether one of two fused arcs was reversed.",
    "forced": "Whether the user forced it.",
    "first_end": "A node of one sheet; for a face or a line drawn twice, the piece.",
    "second_end": "Its partner in the other.",
    "x": "The easting of where they meet.",
    "y": "The northing of where they meet.",
    "gap": "How far apart they were, in metres.",
    "confidence": "From 0 to 1.",
    "action": "What was done.",
    "differing": "The attributes in which the two differ, if any."}');

CREATE TABLE mapaccord.unmatched_end (
    id bigint GENERATED ALWAYS AS IDENTITY,
    merged_id integer NOT NULL,
    end_id bigint NOT NULL,
    piece_id bigint NOT NULL,
    x double precision NOT NULL,
    y double precision NOT NULL,
    nearest_end bigint,
    distance double precision,
    reason text NOT NULL,
    PRIMARY KEY (merged_id, end_id)
);
CALL mapaccord._describe('mapaccord.unmatched_end', 'What a merge found at the edge of a sheet with no partner.', '{
    "id": "A number that is unique among all unmatched ends.",
    "merged_id": "The merged unit.",
    "end_id": "The node, or the face.",
    "piece_id": "A piece that ends there.",
    "x": "Its easting.",
    "y": "Its northing.",
    "nearest_end": "The end in another sheet that came closest to being its partner.",
    "distance": "How far that is, in metres.",
    "reason": "Why it has none."}');

CREATE TABLE mapaccord.seam_ruling (
    id bigint GENERATED ALWAYS AS IDENTITY,
    first_end bigint NOT NULL,
    second_end bigint NOT NULL CHECK (first_end < second_end),
    first_unit integer NOT NULL REFERENCES mapaccord.map_unit ON DELETE CASCADE,
    second_unit integer NOT NULL REFERENCES mapaccord.map_unit ON DELETE CASCADE,
    ruling text NOT NULL CHECK (ruling IN ('force', 'forbid')),
    PRIMARY KEY (first_end, second_end)
);
CALL mapaccord._describe('mapaccord.seam_ruling', 'The links that users forced or forbade, for every merge.', '{
    "id": "A number that is unique among all rulings.",
    "first_end": "The lower of the two ids.",
    "second_end": "The higher.",
    "first_unit": "The sheet of the first.",
    "second_unit": "The sheet of the second.",
    "ruling": "force or forbid."}');

CREATE VIEW mapaccord._seam_features AS
SELECT s.id, s.piece_id, s.dimension, p.attributes,
       coalesce(s.shape, ST_MakeLine(ARRAY(
           SELECT CASE WHEN t.reversed THEN ST_Reverse(line) ELSE line END
           FROM mapaccord.seam_piece t, LATERAL (
               SELECT CASE WHEN t.start_point IS NULL AND t.end_point IS NULL THEN whole
                           WHEN t.start_point IS NULL THEN ST_SetPoint(whole, -1, t.end_point)
                           WHEN t.end_point IS NULL THEN ST_SetPoint(whole, 0, t.start_point)
                           ELSE ST_SetPoint(ST_SetPoint(whole, 0, t.start_point), -1, t.end_point) END AS line
               FROM mapaccord.piece, LATERAL (SELECT CASE WHEN s.has_z THEN ST_Force3DZ(geom) ELSE geom END) w (whole)
               WHERE id = t.piece_id OFFSET 0) closed
           WHERE t.feature = s.id AND t.position IS NOT NULL ORDER BY t.position))) AS geom
FROM mapaccord.seam_piece s, LATERAL (SELECT attributes FROM mapaccord.piece WHERE id = s.piece_id OFFSET 0) p
WHERE s.id = s.feature;
CALL mapaccord._describe('mapaccord._seam_features', 'The merged features that differ from any one piece.', '{
    "id": "The merged unit, and the feature''s number.",
    "piece_id": "The piece that gives the feature its number and attributes.",
    "dimension": "0 for a point, 1 for an arc and 2 for a face.",
    "attributes": "Its values, as text.",
    "geom": "The whole geometry."}');

CREATE VIEW mapaccord._merged_features AS
SELECT m.merged_id, f.at_seam, f.fid, f.piece_id, f.dimension, f.attributes, f.geom
FROM mapaccord.merge_member m JOIN mapaccord.map_unit u ON u.id = m.unit_id,
     LATERAL (SELECT mapaccord._element(m.merged_id, m.fid_shift) AS shift) ids,
     LATERAL (
         SELECT false AS at_seam, m.fid_shift + mapaccord._number_of(id) AS fid, id AS piece_id, dimension, attributes,
                geom
         FROM mapaccord.piece WHERE id BETWEEN mapaccord._element(u.id) AND mapaccord._element(u.id + 1)
         AND id NOT IN (SELECT piece_id FROM mapaccord.seam_piece WHERE id BETWEEN shift + 1 AND shift + u.pieces)
         UNION ALL
         SELECT true, mapaccord._number_of(id), piece_id, dimension, attributes, geom
         FROM mapaccord._seam_features WHERE id BETWEEN shift + 1 AND shift + u.pieces OFFSET 0) f;
CALL mapaccord._describe('mapaccord._merged_features', 'The features of merged units.',
    mapaccord._column_comments('mapaccord._seam_features') - 'id' || '{
    "merged_id": "The merged unit.",
    "at_seam": "Whether the merge changed it.",
    "fid": "The feature''s number."}');

CREATE FUNCTION mapaccord._clear_unit(unit integer) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    DELETE FROM mapaccord.piece WHERE id BETWEEN mapaccord._element(unit) AND mapaccord._element(unit + 1);
    DELETE FROM mapaccord.arc WHERE id BETWEEN mapaccord._element(unit) AND mapaccord._element(unit + 1);
    DELETE FROM mapaccord.node WHERE id BETWEEN mapaccord._element(unit) AND mapaccord._element(unit + 1);
    DELETE FROM mapaccord.seam_piece WHERE id BETWEEN mapaccord._element(unit) AND mapaccord._element(unit + 1);
    DELETE FROM mapaccord.seam_link WHERE merged_id = unit;
    DELETE FROM mapaccord.unmatched_end WHERE merged_id = unit;
END;
COMMENT ON FUNCTION mapaccord._clear_unit IS 'Removes a unit''s topology and seams.';

CREATE FUNCTION mapaccord._drop_linked_storage(layer mapaccord.layer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF (SELECT relkind FROM pg_class WHERE oid = to_regclass(format('mapaccord.%I', layer.storage))) = 'v' THEN
        PERFORM mapaccord._drop_relation('VIEW', 'layer_' || layer.name);
        PERFORM mapaccord._drop_relation('VIEW', layer.storage);
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._drop_linked_storage IS 'Drops the view that a linked merge has in place of a table.';

CREATE FUNCTION mapaccord._unit_deleted() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM mapaccord._clear_unit(OLD.id);
    PERFORM mapaccord._drop_relation('VIEW', prefix || OLD.name)
    FROM unnest('{nodes_, arcs_, seams_, ends_}'::text[]) prefix WHERE OLD.merged_from IS NOT NULL;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION mapaccord._unit_deleted IS 'Removes the rows and views of a unit that has gone.';
CREATE TRIGGER unit_deleted AFTER DELETE ON mapaccord.map_unit FOR EACH ROW EXECUTE FUNCTION mapaccord._unit_deleted();

CREATE FUNCTION mapaccord._merge_ended() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM mapaccord.map_unit WHERE layer_id = OLD.id;
    PERFORM mapaccord._drop_linked_storage(OLD);
    RETURN NULL;
END $$;
COMMENT ON FUNCTION mapaccord._merge_ended IS 'Removes the merged unit of a layer that was dropped or overwritten.';
CREATE TRIGGER merge_dropped AFTER DELETE ON mapaccord.layer FOR EACH ROW
    WHEN (OLD.operator = 'merge') EXECUTE FUNCTION mapaccord._merge_ended();
CREATE TRIGGER merge_overwritten AFTER UPDATE OF operator ON mapaccord.layer FOR EACH ROW
    WHEN (OLD.operator = 'merge' AND NEW.operator IS DISTINCT FROM 'merge') EXECUTE FUNCTION mapaccord._merge_ended();

CREATE VIEW mapaccord.map_units AS
SELECT u.id, s.library, u.name AS unit, s.layer, u.merged_from, u.scale, u.grid_row, u.grid_column, u.features, u.arcs,
       u.faces, u.frame_from, s.crs_name AS crs, o.tolerance, o.match, o.directed, o.linked, o.trust, o.stale,
       CASE WHEN u.merged_from IS NULL THEN u.frame ELSE (
           SELECT ST_Union(sheet.frame)
           FROM mapaccord.merge_member m JOIN mapaccord.map_unit sheet ON sheet.id = m.unit_id
           WHERE m.merged_id = u.id) END AS geom
FROM mapaccord.map_unit u JOIN mapaccord.series s ON s.id = u.series_id
LEFT JOIN mapaccord.merge_setting o ON o.merged_id = u.id;
CALL mapaccord._describe('mapaccord.map_units', 'One row for each layer of each sheet, and for each merged unit.', '{
    "id": "The key.",
    "library": "The set of sheets that it belongs to.",
    "unit": "The name of the sheet, or of the merged layer.",
    "layer": "Which layer of the library it holds.",
    "merged_from": "The units that it was merged from. NULL for a sheet.",
    "scale": "The scale''s denominator, if known.",
    "grid_row": "The sheet''s row, from 1 at the top.",
    "grid_column": "The sheet''s column, from 1 at the left.",
    "features": "How many features it has.",
    "arcs": "How many arcs it has.",
    "faces": "How many faces it has.",
    "frame_from": "Where a sheet''s frame came from: index, grid or data.",
    "crs": "Its coordinate system''s code or name.",
    "tolerance": "The widest gap that a merge closes, in metres.",
    "match": "The attributes that must agree in a merge.",
    "directed": "Whether arcs that run against each other stay two.",
    "linked": "Whether the merged layer is a view of the sheets.",
    "trust": "The sheets whose side of a gap stays put, the most trusted first.",
    "stale": "Whether a link was forced or forbidden since it was merged.",
    "geom": "Its frame."}');

CREATE VIEW mapaccord._units AS
SELECT u.id, s.library, s.layer, u.name AS unit, u.merged_from IS NOT NULL AS merged, s.srid, s.columns
FROM mapaccord.map_unit u JOIN mapaccord.series s ON s.id = u.series_id;
CALL mapaccord._describe('mapaccord._units', 'Units, with what the other views need of their series.', '{
    "id": "The unit.",
    "library": "Its library.",
    "layer": "Its layer within the library.",
    "unit": "Its name.",
    "merged": "Whether it is a merged unit.",
    "srid": "Its SRID.",
    "columns": "The names of the attributes that its pieces store."}');

CREATE FUNCTION mapaccord._named_values(columns text[], attributes text[]) RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN jsonb_strip_nulls(jsonb_object(columns[:cardinality(attributes)], attributes));
COMMENT ON FUNCTION mapaccord._named_values IS 'A piece''s attributes by their names.';

CREATE VIEW mapaccord.unit_arcs AS
SELECT a.id, u.library, u.layer, u.unit, a.id - shift AS arc_id,
       mapaccord._element(u.id, a.start_node) - shift AS start_node,
       mapaccord._element(u.id, a.end_node) - shift AS end_node,
       mapaccord._element(u.id, a.left_face) - shift AS left_face,
       mapaccord._element(u.id, a.right_face) - shift AS right_face, p.feature_id, coalesce(a.geom, p.geom) AS geom
FROM mapaccord._units u, LATERAL (SELECT CASE WHEN u.merged THEN mapaccord._element(u.id) ELSE 0 END AS shift) ids,
     LATERAL (SELECT * FROM mapaccord.arc
              WHERE id BETWEEN mapaccord._element(u.id) AND mapaccord._element(u.id + 1) OFFSET 0) a
     LEFT JOIN LATERAL (SELECT feature_id, geom FROM mapaccord.piece WHERE id = a.id OFFSET 0) p ON true
UNION ALL
SELECT mapaccord._element(u.id, f.fid), u.library, u.layer, u.unit, f.fid, chain.nodes[1][1],
       chain.nodes[array_length(chain.nodes, 1)][2], NULL, NULL, f.fid::text, f.geom
FROM mapaccord._units u,
     LATERAL (SELECT * FROM mapaccord._merged_features WHERE merged_id = u.id AND dimension = 1 OFFSET 0) f,
     LATERAL (
         SELECT array_agg(CASE WHEN t.reversed THEN ARRAY[n.last, n.first] ELSE ARRAY[n.first, n.last] END
                          ORDER BY t.position) AS nodes
         FROM (SELECT piece_id, position, reversed, start_node, end_node FROM mapaccord.seam_piece
               WHERE f.at_seam AND feature = mapaccord._element(u.id, f.fid) AND position IS NOT NULL
               UNION ALL SELECT f.piece_id, 1, false, NULL, NULL WHERE NOT f.at_seam) t,
              LATERAL (SELECT coalesce(t.start_node, m.node_shift + a.start_node) AS first,
                              coalesce(t.end_node, m.node_shift + a.end_node) AS last
                       FROM mapaccord.arc a, mapaccord.merge_member m
                       WHERE a.id = t.piece_id AND (m.merged_id, m.unit_id) = (u.id, mapaccord._unit_of(t.piece_id))
                       OFFSET 0) n) chain;
CALL mapaccord._describe('mapaccord.unit_arcs', 'The arcs of sheets and of merged units.', '{
    "id": "The key.",
    "library": "The library.",
    "layer": "The layer within the library.",
    "unit": "The sheet or the merged unit.",
    "arc_id": "The arc''s id. That of a merged line is its fid.",
    "start_node": "The node at its start.",
    "end_node": "The node at its end.",
    "left_face": "The face on its left. NULL for a line.",
    "right_face": "The face on its right, if there is one.",
    "feature_id": "The feature that a line belongs to.",
    "geom": "Its points."}');

CREATE VIEW mapaccord.unit_nodes AS
SELECT n.id, u.library, u.layer, u.unit, n.id AS node_id,
       ARRAY(SELECT sign(arc)::integer * mapaccord._element(u.id, abs(arc)) FROM unnest(n.arcs) arc) AS arcs,
       ARRAY(SELECT side FROM unnest('{left, top, right, bottom}'::text[], ARRAY[to_left, to_top, to_right, to_bottom])
             AS sides (side, metres) WHERE metres <= 0.001) AS sides,
       n.to_left, n.to_top, n.to_right, n.to_bottom, ST_Point(n.x, n.y, u.srid) AS geom
FROM mapaccord._units u, LATERAL (
    SELECT * FROM mapaccord.node WHERE id BETWEEN mapaccord._element(u.id) AND mapaccord._element(u.id + 1) OFFSET 0) n
UNION ALL
SELECT mapaccord._element(u.id, n.node), u.library, u.layer, u.unit, n.node, n.arcs, NULL, NULL, NULL, NULL, NULL,
       ST_Point(n.x, n.y, u.srid)
FROM mapaccord._units u, LATERAL (
    SELECT e.node, array_agg(e.arc ORDER BY abs(e.arc), e.arc DESC) AS arcs, min(ST_X(e.place)) AS x,
           min(ST_Y(e.place)) AS y
    FROM (SELECT * FROM mapaccord.unit_arcs WHERE (library, layer, unit) = (u.library, u.layer, u.unit) OFFSET 0) a,
         LATERAL (VALUES (start_node, arc_id, ST_StartPoint(geom)), (end_node, -arc_id, ST_EndPoint(geom)))
             AS e (node, arc, place)
    GROUP BY e.node) n
WHERE u.merged;
CALL mapaccord._describe('mapaccord.unit_nodes', 'The nodes of sheets and of merged units.', '{
    "id": "The key.",
    "library": "The library.",
    "layer": "The layer within the library.",
    "unit": "The sheet or the merged unit.",
    "node_id": "The node''s id.",
    "arcs": "Its arcs: positive for one that starts here, negative for one that ends here.",
    "sides": "The sides of a sheet''s frame that it lies on, to within a millimetre.",
    "to_left": "Its distance from the left side of a sheet''s frame, in metres.",
    "to_top": "Its distance from the top.",
    "to_right": "Its distance from the right side.",
    "to_bottom": "Its distance from the bottom.",
    "geom": "Its position."}');

CREATE VIEW mapaccord.unit_faces AS
SELECT p.id, u.library, u.layer, u.unit, p.id AS face_id, p.feature_id,
       mapaccord._named_values(u.columns, p.attributes) AS attributes, p.geom
FROM mapaccord._units u, LATERAL (
    SELECT * FROM mapaccord.piece WHERE mapaccord._unit_of(id) = u.id AND dimension = 2 OFFSET 0) p
UNION ALL
SELECT mapaccord._element(u.id, f.fid), u.library, u.layer, u.unit, f.fid, f.fid::text,
       mapaccord._named_values(u.columns, f.attributes), f.geom
FROM mapaccord._units u, LATERAL (
    SELECT * FROM mapaccord._merged_features WHERE merged_id = u.id AND dimension = 2 OFFSET 0) f;
CALL mapaccord._describe('mapaccord.unit_faces', 'The faces of sheets and of merged units.', '{
    "id": "The key.",
    "library": "The library.",
    "layer": "The layer within the library.",
    "unit": "The sheet or the merged unit.",
    "face_id": "The face''s id. That of a merged face is its fid.",
    "feature_id": "The feature that it belongs to.",
    "attributes": "The feature''s values, as text.",
    "geom": "The polygon."}');

CREATE VIEW mapaccord.merge_origins AS
SELECT own.id, u.library, u.unit, mapaccord._number_of(coalesce(kept.feature, s.feature, own.id)) AS fid,
       CASE WHEN s.id IS NULL THEN 1 ELSE s.position END AS position, sheet.name AS sheet, p.feature_id,
       p.id AS piece_id, coalesce(s.reversed, false) AS reversed, s.id IS NOT NULL AND s.position IS NULL AS left_out,
       mapaccord._named_values(u.columns, p.attributes) AS attributes, p.geom
FROM mapaccord._units u JOIN mapaccord.merge_member m ON m.merged_id = u.id
JOIN mapaccord.map_unit sheet ON sheet.id = m.unit_id,
     LATERAL (SELECT * FROM mapaccord.piece
              WHERE id BETWEEN mapaccord._element(m.unit_id) AND mapaccord._element(m.unit_id + 1) OFFSET 0) p,
     LATERAL (SELECT mapaccord._element(u.id, m.fid_shift + mapaccord._number_of(p.id)) AS id) own
     LEFT JOIN LATERAL (SELECT * FROM mapaccord.seam_piece WHERE id = own.id OFFSET 0) s ON true
     LEFT JOIN LATERAL (SELECT * FROM mapaccord.seam_piece WHERE s.position IS NULL AND id = s.feature OFFSET 0) kept
         ON true;
CALL mapaccord._describe('mapaccord.merge_origins', 'Every piece of every sheet, with the merged feature it is in.', '{
    "id": "The key.",
    "library": "The library.",
    "unit": "The merged unit.",
    "fid": "The merged feature.",
    "position": "The piece''s place in it, from 1. Along an arc, this is their order.",
    "sheet": "The sheet that the piece is from.",
    "feature_id": "The id of its feature in that sheet.",
    "piece_id": "Its id as an arc or a face of that sheet.",
    "reversed": "Whether it was reversed.",
    "left_out": "Whether it was left out, as the copy of a line that is drawn on both sheets.",
    "attributes": "Its own values, as text.",
    "geom": "The piece as it is in the sheet."}');

CREATE VIEW mapaccord.seam_links AS
SELECT l.id, u.library, u.unit, a.name AS first_sheet, l.first_end, b.name AS second_sheet, l.second_end, l.gap,
       l.confidence, l.action, l.reversed, l.forced, coalesce(l.differing, '{}') AS differing,
       ST_Point(l.x, l.y, u.srid) AS geom
FROM mapaccord.seam_link l JOIN mapaccord._units u ON u.id = l.merged_id,
     LATERAL (SELECT name FROM mapaccord.map_unit WHERE id = mapaccord._unit_of(l.first_end) OFFSET 0) a,
     LATERAL (SELECT name FROM mapaccord.map_unit WHERE id = mapaccord._unit_of(l.second_end) OFFSET 0) b;
CALL mapaccord._describe('mapaccord.seam_links', 'What merges matched across their seams.', '{
    "id": "The key.",
    "library": "The library.",
    "unit": "The merged unit.",
    "first_sheet": "The sheet on one side.",
    "first_end": "The node there; for a face or a line drawn twice, its id.",
    "second_sheet": "The sheet on the other side.",
    "second_end": "The node, face or line there.",
    "gap": "How far apart they were, in metres.",
    "confidence": "From 0 to 1, for ranking. A wide gap, a kink, a rival and attributes that disagree lower it.",
    "action": "fused, joined, kept once, dissolved or kept edge.",
    "reversed": "Whether one of two fused arcs was reversed.",
    "forced": "Whether the user forced it.",
    "differing": "The attributes in which the two differ.",
    "geom": "Where they meet now."}');

CREATE VIEW mapaccord.unmatched_ends AS
SELECT e.id, u.library, u.unit, sheet.name AS sheet, e.end_id, p.feature_id, e.reason, e.nearest_end, e.distance,
       ST_Point(e.x, e.y, u.srid) AS geom
FROM mapaccord.unmatched_end e JOIN mapaccord._units u ON u.id = e.merged_id,
     LATERAL (SELECT name FROM mapaccord.map_unit WHERE id = mapaccord._unit_of(e.end_id) OFFSET 0) sheet,
     LATERAL (SELECT feature_id FROM mapaccord.piece WHERE id = e.piece_id OFFSET 0) p;
CALL mapaccord._describe('mapaccord.unmatched_ends', 'What merges found at the edge of a sheet with no partner.', '{
    "id": "The key.",
    "library": "The library.",
    "unit": "The merged unit.",
    "sheet": "The sheet.",
    "end_id": "The node, or the face.",
    "feature_id": "The sheet''s feature that ends there.",
    "reason": "no partner, too far, partner taken, forbidden, or no neighbour where no sheet lies beyond.",
    "nearest_end": "The end in another sheet that came closest to being its partner.",
    "distance": "How far that is, in metres.",
    "geom": "Its position."}');

CREATE VIEW mapaccord.seam_rulings AS
SELECT r.id, a.library, a.layer, a.unit AS first_sheet, r.first_end, b.unit AS second_sheet, r.second_end, r.ruling
FROM mapaccord.seam_ruling r JOIN mapaccord._units a ON a.id = r.first_unit
JOIN mapaccord._units b ON b.id = r.second_unit;
CALL mapaccord._describe('mapaccord.seam_rulings', 'The links that were forced or forbidden.', '{
    "id": "The key.",
    "library": "The library.",
    "layer": "The layer within the library.",
    "first_sheet": "The sheet on one side.",
    "first_end": "The node, face or line there.",
    "second_sheet": "The sheet on the other side.",
    "second_end": "The node, face or line there.",
    "ruling": "force or forbid."}');

CREATE FUNCTION mapaccord._show_merged(merged_id integer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    shown constant mapaccord._units := (SELECT u FROM mapaccord._units u WHERE id = merged_id);
    part record;
    notes jsonb;
    definition text;
BEGIN
    FOR part IN
        SELECT prefix || shown.unit AS name, 'mapaccord.' || source AS source, type, words FROM (VALUES
            ('nodes_', 'unit_nodes', 'Point', 'nodes'), ('arcs_', 'unit_arcs', 'LineString', 'arcs'),
            ('seams_', 'seam_links', 'Point', 'seam links'), ('ends_', 'unmatched_ends', 'Point', 'unmatched ends'))
            AS parts (prefix, source, type, words)
    LOOP
        notes := mapaccord._column_comments(part.source::regclass)
            - '{library, layer, unit, sides, to_left, to_top, to_right, to_bottom}'::text[];
        definition := format(
            'CREATE OR REPLACE VIEW mapaccord.%I AS SELECT %s, ST_Force2D(geom)::geometry(%s, %s) AS geom '
            'FROM %s WHERE (library, unit) = (%L, %L) %s',
            part.name,
            (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
             WHERE attrelid = part.source::regclass AND notes ? attname AND attname <> 'geom'),
            part.type, shown.srid, part.source, shown.library, shown.unit,
            CASE WHEN part.source LIKE '%unit_%' THEN format('AND layer = %L', shown.layer) END);
        BEGIN
            EXECUTE definition;
        EXCEPTION WHEN invalid_table_definition THEN
            PERFORM mapaccord._drop_relation('VIEW', part.name);
            EXECUTE definition;
        END;
        CALL mapaccord._describe(
            format('mapaccord.%I', part.name)::regclass, format('The %s of %s.', part.words, shown.unit), notes);
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._show_merged IS 'Makes or renews the views of one merged unit, typed for QGIS.';
CREATE FUNCTION mapaccord._seam_end(end_id bigint, OUT unit mapaccord._units, OUT kind text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    unit := (SELECT u FROM mapaccord._units u WHERE id = end_id / mapaccord._element(1));
    kind := coalesce(
        (SELECT 'node' FROM mapaccord.node WHERE id = end_id AND margin IS NOT NULL),
        (SELECT (ARRAY['line', 'face'])[dimension] FROM mapaccord.piece WHERE id = end_id));
    IF kind IS NULL THEN
        RAISE 'No sheet has a line''s end or a face with the id %.', end_id USING ERRCODE = 'MA002',
            HINT = 'Take the ids from the views seam_links, unmatched_ends or unit_nodes.';
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._seam_end IS 'The sheet of one end of a link, and whether it is a node, line or face.';

CREATE FUNCTION mapaccord.set_seam_link(first_end bigint, second_end bigint, ruling text) RETURNS text[]
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
#variable_conflict use_variable
DECLARE
    low constant bigint := least(first_end, second_end);
    high constant bigint := greatest(first_end, second_end);
    a record;
    b record;
    rival mapaccord.seam_ruling;
    affected text[];
BEGIN
    IF (ruling IN ('force', 'forbid', 'auto')) IS NOT TRUE THEN
        RAISE 'Expected force, forbid or auto, but got %.', quote_nullable(ruling) USING ERRCODE = 'MA001';
    END IF;
    PERFORM pg_advisory_xact_lock(mapaccord._library_lock(((mapaccord._seam_end(low)).unit).library));
    a := mapaccord._seam_end(low);
    b := mapaccord._seam_end(high);
    IF ((a.unit).library, (a.unit).layer, a.kind) <> ((b.unit).library, (b.unit).layer, b.kind)
        OR (a.unit).id = (b.unit).id THEN
        RAISE 'A link is between two of a kind, in two sheets of one layer. % is a % of % (%), and % a % of % (%).',
            low, a.kind, (a.unit).unit, (a.unit).layer, high, b.kind, (b.unit).unit, (b.unit).layer
            USING ERRCODE = 'MA001';
    ELSIF ruling = 'force' AND a.kind = 'line' THEN
        RAISE '% and % are lines. Force a link between their nodes instead.', low, high USING ERRCODE = 'MA001';
    END IF;

    DELETE FROM mapaccord.seam_ruling r WHERE (r.first_end, r.second_end) = (low, high);
    rival := (SELECT r FROM mapaccord.seam_ruling r WHERE r.ruling = 'force'
              AND ARRAY[r.first_end, r.second_end] && ARRAY[low, high] LIMIT 1);
    IF ruling = 'force' AND a.kind = 'node' AND rival.id IS NOT NULL THEN
        RAISE 'A node has one partner, and % is already forced to %.', rival.first_end, rival.second_end
            USING ERRCODE = 'MA001', HINT = 'Set that link to auto first.';
    END IF;
    INSERT INTO mapaccord.seam_ruling (first_end, second_end, first_unit, second_unit, ruling)
    SELECT low, high, (a.unit).id, (b.unit).id, ruling WHERE ruling <> 'auto';

    WITH marked AS (
        UPDATE mapaccord.merge_setting o SET stale = true WHERE 2 = (
            SELECT count(*) FROM mapaccord.merge_member m
            WHERE m.merged_id = o.merged_id AND m.unit_id IN ((a.unit).id, (b.unit).id))
        RETURNING merged_id)
    SELECT ARRAY(SELECT name FROM mapaccord.map_unit JOIN marked ON id = merged_id ORDER BY name) INTO affected;
    RETURN affected;
END $$;
COMMENT ON FUNCTION mapaccord.set_seam_link IS
    'Forces or forbids a seam link, or with auto leaves it to the merge. Returns the units to be merged again.';

CREATE TABLE mapaccord.site (
    id integer GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME mapaccord.id_of_site) CONSTRAINT pk_site PRIMARY KEY,
    name text NOT NULL CONSTRAINT unique_site_name UNIQUE,
    crs text,
    crs_name text,
    srid integer NOT NULL DEFAULT 0,
    url text,
    digest numeric
);
CALL mapaccord._describe('mapaccord.site', 'The maps that have a frame of their own.', '{
    "id": "The key.",
    "name": "The name that the user gave.",
    "crs": "The coordinate system, as WKT, if it is known.",
    "crs_name": "The coordinate system''s code or name.",
    "srid": "Its SRID in this database, or 0.",
    "url": "The site''s database, with no password. NULL if it offers layers of this one, or nothing.",
    "digest": "A checksum of its control points when its meshes were last built."}');

CREATE TABLE mapaccord.offered_table (
    site_id integer REFERENCES mapaccord.site ON DELETE CASCADE,
    name text,
    relation text NOT NULL,
    geometry_column text,
    id_column text,
    PRIMARY KEY (site_id, name)
);
CALL mapaccord._describe('mapaccord.offered_table', 'What can be queried at each site.', '{
    "site_id": "The site.",
    "name": "What queries call it.",
    "relation": "The table or view in the site''s database, or else the layer in this one.",
    "geometry_column": "The geometry, if the user chose one.",
    "id_column": "The ids, if the user chose a column."}');

CREATE TABLE mapaccord.control_point (
    id bigint GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME mapaccord.id_of_control_point) PRIMARY KEY,
    site_id integer NOT NULL REFERENCES mapaccord.site ON DELETE CASCADE,
    point_id text COLLATE "C" NOT NULL CHECK (point_id <> ''),
    x double precision NOT NULL,
    y double precision NOT NULL,
    derived boolean NOT NULL DEFAULT false,
    extrapolated boolean NOT NULL DEFAULT false,
    CONSTRAINT one_place_for_each_id UNIQUE (site_id, point_id),
    CONSTRAINT position_is_finite CHECK (abs(x) < 1e15 AND abs(y) < 1e15)
);
CALL mapaccord._describe('mapaccord.control_point', 'Where each site has each spot on the ground.', '{
    "id": "The key.",
    "site_id": "The site.",
    "point_id": "The spot. The same id at two sites is the same spot.",
    "x": "Its easting at this site.",
    "y": "Its northing at this site.",
    "derived": "Whether the position was warped from another site''s, rather than given.",
    "extrapolated": "Whether it was derived outside a mesh."}');

CREATE TABLE mapaccord.mesh (
    id integer GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME mapaccord.id_of_mesh) CONSTRAINT pk_mesh PRIMARY KEY,
    source_id integer NOT NULL REFERENCES mapaccord.site ON DELETE CASCADE,
    target_id integer NOT NULL REFERENCES mapaccord.site ON DELETE CASCADE CHECK (target_id <> source_id),
    direct boolean NOT NULL,
    given_points integer,
    view_name text,
    digest numeric,
    version uuid NOT NULL DEFAULT gen_random_uuid(),
    problem text,
    points integer NOT NULL DEFAULT 0,
    triangles integer NOT NULL DEFAULT 0,
    folds integer NOT NULL DEFAULT 0,
    mended integer NOT NULL DEFAULT 0,
    delaunay boolean NOT NULL DEFAULT true,
    affine double precision[],
    bounds double precision[],
    slack double precision[],
    anchors text[]
);
CREATE UNIQUE INDEX one_mesh_for_each_pair
ON mapaccord.mesh (least(source_id, target_id), greatest(source_id, target_id));
CALL mapaccord._describe('mapaccord.mesh', 'The rubber sheet between two sites. It serves both ways.', '{
    "id": "The key.",
    "source_id": "The site at which the points are triangulated.",
    "target_id": "The other site.",
    "direct": "Whether control points were given for this very pair. If not, derived ones are used too.",
    "given_points": "How many points came with the triangles of a file.",
    "view_name": "The view in this schema that shows its triangles.",
    "digest": "A checksum of the points that it was built from.",
    "version": "Changes whenever it is built.",
    "problem": "Why it cannot be built.",
    "points": "How many control points it has.",
    "triangles": "How many triangles it has, without those outside.",
    "folds": "How many triangles turn over or collapse.",
    "mended": "How many more did, on the hull, and were taken out.",
    "delaunay": "False while it has the triangles of a file.",
    "affine": "The best affine fit: the centre at the source, that at the target, and the matrix by rows.",
    "bounds": "The extent of its points at the source, and then at the target.",
    "slack": "The distance that rounding can account for, at the source and at the target.",
    "anchors": "Three points that lie far apart."}');

CREATE TABLE mapaccord.given_triangle (
    mesh_id integer NOT NULL REFERENCES mapaccord.mesh ON DELETE CASCADE,
    a text COLLATE "C" NOT NULL,
    b text COLLATE "C" NOT NULL,
    c text COLLATE "C" NOT NULL
);
CALL mapaccord._describe('mapaccord.given_triangle',
    'The triangles that came in a file. They are used for as long as the mesh has just the file''s points.', '{
    "mesh_id": "The mesh.",
    "a": "The id of the first corner.",
    "b": "That of the second, anticlockwise.",
    "c": "That of the third."}');

CREATE TABLE mapaccord.triangle (
    mesh_id integer NOT NULL,
    number integer NOT NULL,
    outside boolean NOT NULL,
    folded boolean NOT NULL,
    source_box box NOT NULL,
    target_box box NOT NULL,
    source point[] NOT NULL,
    target point[] NOT NULL,
    point_ids text[] NOT NULL
);
CREATE INDEX triangle_at_source ON mapaccord.triangle USING gist (source_box);
CREATE INDEX triangle_at_target ON mapaccord.triangle USING gist (target_box);
CALL mapaccord._describe('mapaccord.triangle',
    'The triangles of each mesh, and those round it that lead over to the affine fit.', '{
    "mesh_id": "The mesh.",
    "number": "Where triangles overlap, the lowest counts. Near numbers lie near each other.",
    "outside": "Whether it lies beyond the control points.",
    "folded": "Whether it turns over or collapses at one site.",
    "source_box": "Its extent at the source.",
    "target_box": "Its extent at the target.",
    "source": "Its corners at the source.",
    "target": "Its corners at the target.",
    "point_ids": "The ids of its corners, with NULL for one that is no control point."}');

CREATE VIEW mapaccord.sites AS
SELECT s.id, s.name, s.crs_name AS crs, s.srid, s.url,
       ARRAY(SELECT t.name FROM mapaccord.offered_table t WHERE t.site_id = s.id ORDER BY t.name) AS tables,
       p.control_points, p.derived_points, 'site_' || s.name AS view_name
FROM mapaccord.site s, LATERAL (
    SELECT count(*) FILTER (WHERE NOT derived) AS control_points, count(*) FILTER (WHERE derived) AS derived_points
    FROM mapaccord.control_point WHERE site_id = s.id) p;
CALL mapaccord._describe('mapaccord.sites', 'One row a site.', '{
    "id": "The key.",
    "name": "The site''s name.",
    "crs": "Its coordinate system''s code or name, if it is known.",
    "srid": "The SRID of its geometries in this database.",
    "url": "Its database, with no password. NULL if it offers layers of this one, or nothing.",
    "tables": "What can be queried there.",
    "control_points": "How many positions it was given.",
    "derived_points": "How many more were derived from other sites.",
    "view_name": "The view in this schema that shows its control points."}');

CREATE VIEW mapaccord.meshes AS
SELECT m.id, s.name AS from_site, t.name AS to_site, m.direct, m.delaunay, m.points, m.triangles, m.folds, m.mended,
       m.problem, m.view_name
FROM mapaccord.mesh m JOIN mapaccord.site s ON s.id = m.source_id JOIN mapaccord.site t ON t.id = m.target_id;
CALL mapaccord._describe('mapaccord.meshes', 'One row for each two sites that geometry can be warped between.', '{
    "id": "The key.",
    "from_site": "The site at which the points are triangulated.",
    "to_site": "The other site.",
    "direct": "Whether control points were given for this very pair. If not, derived ones are used too.",
    "delaunay": "False while it has the triangles of a file.",
    "points": "How many control points it has.",
    "triangles": "How many triangles it has.",
    "folds": "How many triangles turn over or collapse.",
    "mended": "How many more did, on the hull, and were taken out.",
    "problem": "Why it cannot be used, if it cannot.",
    "view_name": "The view in this schema that shows its triangles."}');

CREATE VIEW mapaccord.control_points AS
SELECT p.id, s.name AS site, p.point_id, p.x, p.y, p.derived, ST_SetSRID(ST_Point(p.x, p.y), s.srid) AS geom
FROM mapaccord.control_point p JOIN mapaccord.site s ON s.id = p.site_id;
CALL mapaccord._describe('mapaccord.control_points',
    'The control points of all sites. Insert, update or delete here, and the meshes follow.', '{
    "id": "The key.",
    "site": "The site.",
    "point_id": "The spot. The same id at two sites is the same spot.",
    "x": "Its easting at this site.",
    "y": "Its northing at this site.",
    "derived": "Whether the position was warped from another site''s. Once it is moved, it counts as given.",
    "geom": "The same position as a point. Either may be set."}');

CREATE FUNCTION mapaccord._site_named(wanted text) RETURNS mapaccord.site
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    named constant mapaccord.site := (SELECT s FROM mapaccord.site s WHERE name = wanted);
BEGIN
    IF named.id IS NULL THEN
        RAISE 'The database has no site named %.', quote_nullable(wanted)
            USING ERRCODE = 'MA002', HINT = mapaccord._it_has(ARRAY(SELECT name FROM mapaccord.site ORDER BY name));
    END IF;
    RETURN named;
END $$;
COMMENT ON FUNCTION mapaccord._site_named IS 'The site with a name, or an error that lists the sites.';

CREATE FUNCTION mapaccord._mesh_between(one mapaccord.site, other mapaccord.site) RETURNS mapaccord.mesh
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    mesh constant mapaccord.mesh := (
        SELECT m FROM mapaccord.mesh m WHERE (source_id, target_id) IN ((one.id, other.id), (other.id, one.id)));
BEGIN
    IF mesh.id IS NULL THEN
        RAISE 'No control points lead from % to %.', one.name, other.name USING ERRCODE = 'MA002',
            HINT = format('Load some with: mapaccord control load FILE --from %s --to %s', one.name, other.name);
    ELSIF mesh.problem IS NOT NULL THEN
        RAISE '%', mesh.problem USING ERRCODE = 'MA001';
    END IF;
    RETURN mesh;
END $$;
COMMENT ON FUNCTION mapaccord._mesh_between IS 'The mesh of two sites, or an error that says why there is none.';

CREATE FUNCTION mapaccord._shared_points(mesh mapaccord.mesh)
RETURNS TABLE (point_id text, source point, target point, derived boolean, extrapolated boolean)
LANGUAGE sql STABLE
BEGIN ATOMIC
    -- Grouped, not joined: just after a load the planner takes the table for empty.
    SELECT point_id,
           point(min(x) FILTER (WHERE site_id = mesh.source_id), min(y) FILTER (WHERE site_id = mesh.source_id)),
           point(min(x) FILTER (WHERE site_id = mesh.target_id), min(y) FILTER (WHERE site_id = mesh.target_id)),
           bool_or(derived), bool_or(extrapolated)
    FROM mapaccord.control_point
    WHERE site_id IN (mesh.source_id, mesh.target_id) AND NOT (derived AND mesh.direct)
    GROUP BY point_id HAVING count(*) = 2;
END;
COMMENT ON FUNCTION mapaccord._shared_points IS 'The control points that a mesh is built from.';

CREATE TYPE mapaccord._tin_face AS (a integer, b integer, c integer);
COMMENT ON TYPE mapaccord._tin_face IS 'A triangle, as the numbers of its corners.';

CREATE FUNCTION mapaccord._tin_turn(a point, b point, c point) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
COMMENT ON FUNCTION mapaccord._tin_turn IS 'Twice the area of a triangle, negative if it runs clockwise.';

CREATE FUNCTION mapaccord._is_fold(before double precision, after double precision, growth double precision)
RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN before <= 0 OR after < 1e-4 * growth * before OR after > 1e4 * growth * before;
COMMENT ON FUNCTION mapaccord._is_fold IS 'Whether a triangle with these two areas turns over, or all but collapses.';

CREATE FUNCTION mapaccord._fit_affine(p point[], q point[]) RETURNS double precision[]
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT ARRAY[x, y, u, v, (xu * yy - yu * xy) / det, (yu * xx - xu * xy) / det,
                 (xv * yy - yv * xy) / det, (yv * xx - xv * xy) / det]
    FROM (
        SELECT avg(s[0]) x, avg(s[1]) y, avg(t[0]) u, avg(t[1]) v,
               var_pop(s[0]) xx, var_pop(s[1]) yy, covar_pop(s[0], s[1]) xy,
               covar_pop(s[0], t[0]) xu, covar_pop(s[1], t[0]) yu, covar_pop(s[0], t[1]) xv, covar_pop(s[1], t[1]) yv
        FROM unnest(p, q) pair (s, t)) moments, LATERAL (SELECT xx * yy - xy * xy) d (det));
COMMENT ON FUNCTION mapaccord._fit_affine IS 'The least-squares affine map, in the form of mesh.affine.';

CREATE FUNCTION mapaccord._by_affine(fit double precision[], forward boolean, at point) RETURNS point
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN forward
    THEN point(fit[3] + fit[5] * (at[0] - fit[1]) + fit[6] * (at[1] - fit[2]),
               fit[4] + fit[7] * (at[0] - fit[1]) + fit[8] * (at[1] - fit[2]))
    ELSE point(fit[1] + (fit[8] * (at[0] - fit[3]) - fit[6] * (at[1] - fit[4])) / (fit[5] * fit[8] - fit[6] * fit[7]),
               fit[2] + (fit[5] * (at[1] - fit[4]) - fit[7] * (at[0] - fit[3])) / (fit[5] * fit[8] - fit[6] * fit[7]))
END;
COMMENT ON FUNCTION mapaccord._by_affine IS 'A point''s image under an affine fit, or under its inverse.';

CREATE FUNCTION mapaccord._in_a_line(p point[]) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN (
    SELECT var_pop(s[0]) * var_pop(s[1]) - covar_pop(s[0], s[1]) ^ 2 <= 1e-9 * (var_pop(s[0]) + var_pop(s[1])) ^ 2
    FROM unnest(p) s);
COMMENT ON FUNCTION mapaccord._in_a_line IS 'Whether points lie in one line, as near as rounded coordinates can.';

CREATE FUNCTION mapaccord._tin_extent(p point[]) RETURNS double precision[]
LANGUAGE sql IMMUTABLE RETURN (SELECT ARRAY[min(s[0]), min(s[1]), max(s[0]), max(s[1])] FROM unnest(p) s);
COMMENT ON FUNCTION mapaccord._tin_extent IS 'West, south, east and north.';

CREATE FUNCTION mapaccord._tin_delaunay(p point[]) RETURNS mapaccord._tin_face[]
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    extent constant double precision[] := mapaccord._tin_extent(p);
    centre constant point := point((extent[1] + extent[3]) / 2, (extent[2] + extent[4]) / 2);
    far constant double precision := 100 * greatest(extent[3] - extent[1], extent[4] - extent[2]);
    -- Z carries each point's number. GEOS loses the thin triangles near its own frame, so it gets a wider one.
    cloud constant geometry := ST_Collect(
        ARRAY(SELECT ST_MakePoint(s[0] - centre[0], s[1] - centre[1], n) FROM unnest(p) WITH ORDINALITY u (s, n))
        || ARRAY[ST_MakePoint(-far, 0, 0), ST_MakePoint(far, 0, 0), ST_MakePoint(0, -far, 0), ST_MakePoint(0, far, 0)]);
BEGIN
    RETURN ARRAY(
        SELECT CASE WHEN mapaccord._tin_turn(p[a], p[b], p[c]) > 0 THEN (a, b, c)::mapaccord._tin_face
               ELSE (a, c, b)::mapaccord._tin_face END
        FROM (
            SELECT ST_Z(ST_PointN(ring, 1))::integer, ST_Z(ST_PointN(ring, 2))::integer,
                   ST_Z(ST_PointN(ring, 3))::integer
            FROM (SELECT ST_ExteriorRing((ST_Dump(ST_DelaunayTriangles(cloud))).geom) OFFSET 0) rings (ring)
            OFFSET 0) corners (a, b, c)
        WHERE least(a, b, c) > 0);
END $$;
COMMENT ON FUNCTION mapaccord._tin_delaunay IS
    'The Delaunay triangles of distinct points, but for the very thinnest on the hull, which _fill_bays adds.';

CREATE FUNCTION mapaccord._tin_rim(faces mapaccord._tin_face[]) RETURNS TABLE (tail integer, head integer)
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    SELECT min(tail), min(head)
    FROM (SELECT unnest(ARRAY[a, b, c]), unnest(ARRAY[b, c, a]) FROM unnest(faces)) edges (tail, head)
    GROUP BY least(tail, head), greatest(tail, head) HAVING count(*) = 1;
END;
COMMENT ON FUNCTION mapaccord._tin_rim IS 'The edges that have a face on their left only.';

CREATE FUNCTION mapaccord._mend_hull(faces mapaccord._tin_face[], p point[], q point[], growth double precision)
RETURNS mapaccord._tin_face[]
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT SET enable_nestloop = off AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE rim AS MATERIALIZED (SELECT * FROM mapaccord._tin_rim(faces)),
        thin AS MATERIALIZED (
            -- Turned so that the longest edge runs from a to b.
            SELECT n, corners[turn] a, corners[turn + 1] b, corners[turn + 2] c, folded
            FROM (
                SELECT n, ARRAY[a, b, c, a, b] corners, ARRAY[p[a] <-> p[b], p[b] <-> p[c], p[c] <-> p[a]] sides,
                       mapaccord._tin_turn(p[a], p[b], p[c]) area, mapaccord._tin_turn(q[a], q[b], q[c]) image
                FROM unnest(faces) WITH ORDINALITY f (a, b, c, n) OFFSET 0) measured,
                LATERAL (SELECT greatest(sides[1], sides[2], sides[3])) l (longest),
                LATERAL (SELECT array_position(sides, longest), mapaccord._is_fold(area, image, growth)) t (turn, folded)
            WHERE area < longest ^ 2 / 4 AND longest > 0),
        -- Noise cannot account for a face whose length changes much. That is a mistyped point, and must show.
        loose AS MATERIALIZED (
            SELECT * FROM thin
            WHERE c NOT IN (SELECT tail FROM rim) AND (q[a] <-> q[b]) / (p[a] <-> p[b]) / sqrt(growth) BETWEEN 0.33 AND 3),
        reached AS (
            SELECT a, b, c, folded, ARRAY[n] way FROM loose JOIN rim ON (a, b) = (tail, head)
            UNION ALL
            SELECT l.a, l.b, l.c, l.folded, way || l.n
            FROM (SELECT unnest(ARRAY[a, c]), unnest(ARRAY[c, b]), way FROM reached) bared (a, b, way)
            JOIN loose l USING (a, b) WHERE l.n <> ALL (way))
        SELECT (a, b, c)::mapaccord._tin_face FROM unnest(faces) WITH ORDINALITY f (a, b, c, n)
        WHERE n NOT IN (SELECT unnest(way) FROM reached WHERE folded));
END $$;
COMMENT ON FUNCTION mapaccord._mend_hull IS
    'The faces without the thin folds on the hull, and without the thin faces that lie between those and the outside.';

CREATE FUNCTION mapaccord._tin_rings(faces mapaccord._tin_face[], p point[]) RETURNS TABLE (ring integer[], area double precision)
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    tails integer[];
    heads integer[];
    walked boolean[];
    edge integer;
    onward integer[];
BEGIN
    SELECT array_agg(tail ORDER BY tail, head), array_agg(head ORDER BY tail, head), array_agg(false)
    INTO tails, heads, walked FROM mapaccord._tin_rim(faces);
    FOR start IN 1..coalesce(cardinality(tails), 0) LOOP
        edge := start;
        ring := '{}';
        area := 0;
        WHILE NOT walked[edge] LOOP
            walked[edge] := true;
            ring := ring || tails[edge];
            area := area + mapaccord._tin_turn(p[ring[1]], p[tails[edge]], p[heads[edge]]);
            onward := array_positions(tails, heads[edge]);
            -- Where the mesh touches itself, the sharpest turn to the right keeps to the same gap.
            edge := CASE WHEN cardinality(onward) < 2 THEN onward[1] ELSE (
                SELECT e FROM unnest(onward) e,
                     LATERAL (SELECT p[heads[edge]] - p[tails[edge]], p[heads[e]] - p[tails[e]]) d (came, goes)
                ORDER BY atan2(came[0] * goes[1] - came[1] * goes[0], came[0] * goes[0] + came[1] * goes[1]) LIMIT 1)
            END;
        END LOOP;
        IF cardinality(ring) > 2 THEN
            RETURN NEXT;
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._tin_rings IS 'The outlines of some faces. That of a hole has a negative area.';

CREATE FUNCTION mapaccord._tin_bridge(ring integer[], island integer[], p point[]) RETURNS integer[]
LANGUAGE sql IMMUTABLE
RETURN coalesce((
    SELECT ring[:i] || island[j:] || island[:j] || ring[i:]
    FROM (
        SELECT i, j FROM generate_subscripts(ring, 1) i, generate_subscripts(island, 1) j
        ORDER BY p[ring[i]] <-> p[island[j]], i, j LIMIT 1) nearest), island);
COMMENT ON FUNCTION mapaccord._tin_bridge IS 'Two outlines as one, joined where they come nearest.';

CREATE FUNCTION mapaccord._tin_is_clear(ring integer[], p point[], a integer, b integer, c integer) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN NOT EXISTS (
        SELECT FROM unnest(ring) v
        WHERE mapaccord._tin_turn(p[a], p[b], p[v]) >= 0 AND mapaccord._tin_turn(p[b], p[c], p[v]) >= 0
          AND mapaccord._tin_turn(p[c], p[a], p[v]) >= 0 AND v NOT IN (a, b, c));
END $$;
COMMENT ON FUNCTION mapaccord._tin_is_clear IS 'Whether a face holds no other point of an outline.';

CREATE FUNCTION mapaccord._fill_bays(
    INOUT ring integer[], p point[], q point[], growth double precision, steep double precision,
    OUT added mapaccord._tin_face[])
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    reach double precision := 0;
    next_reach double precision;
    size integer;
    at integer;
    a integer;
    b integer;
    c integer;
    area double precision;
    width double precision;
BEGIN
    added := '{}';
    LOOP
        size := cardinality(ring);
        next_reach := NULL;
        at := 0;
        WHILE at < cardinality(ring) AND cardinality(ring) > 2 LOOP
            at := at + 1;
            a := coalesce(ring[at - 1], ring[cardinality(ring)]);
            b := coalesce(ring[at + 1], ring[1]);
            c := ring[at];
            area := mapaccord._tin_turn(p[a], p[b], p[c]);
            CONTINUE WHEN area <= 1e-9 * (p[a] <-> p[b]) ^ 2 OR CASE
                WHEN steep IS NULL THEN mapaccord._is_fold(area, mapaccord._tin_turn(q[a], q[b], q[c]), growth)
                ELSE area < steep * (p[a] <-> p[b]) * least(p[a] <-> p[c], p[b] <-> p[c]) END;
            -- The smallest circumcircles first, as Delaunay would have it.
            width := (p[a] <-> p[b]) * (p[b] <-> p[c]) * (p[c] <-> p[a]) / area;
            IF width > reach THEN
                next_reach := least(next_reach, width);
            ELSIF mapaccord._tin_is_clear(ring, p, a, b, c) AND (steep IS NOT NULL OR mapaccord._tin_is_clear(ring, q, a, b, c))
            THEN
                added := added || (a, b, c)::mapaccord._tin_face;
                ring := ring[:at - 1] || ring[at + 1:];
            END IF;
        END LOOP;
        IF cardinality(ring) = size THEN
            EXIT WHEN next_reach IS NULL;
            reach := 1.2 * next_reach;
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._fill_bays IS
    'Fills an outline''s hollows with faces that are sound at both sites, and gives the outline that is left. '
    'With steep, it fills those whose sides rise by that sine, even if they fold.';

CREATE FUNCTION mapaccord._tin_collar(ring integer[], p point[], poles integer) RETURNS SETOF mapaccord._tin_face
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    -- The eight poles follow `poles` in p, from the east. Each takes the stretch between the capes beside it.
    capes constant integer[] := ARRAY(
        SELECT (SELECT at FROM generate_subscripts(ring, 1) at
                ORDER BY (p[ring[at]])[0] * cosd(angle) + (p[ring[at]])[1] * sind(angle) DESC, at LIMIT 1)
        FROM generate_series(1, 8) pole, LATERAL (SELECT 45 * pole - 67.5) a (angle) ORDER BY pole);
    at integer;
BEGIN
    FOR pole IN 1..8 LOOP
        at := capes[pole];
        RETURN NEXT (ring[at], poles + (pole + 6) % 8 + 1, poles + pole)::mapaccord._tin_face;
        WHILE at <> capes[pole % 8 + 1] LOOP
            RETURN NEXT (ring[at % cardinality(ring) + 1], ring[at], poles + pole)::mapaccord._tin_face;
            at := at % cardinality(ring) + 1;
        END LOOP;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._tin_collar IS 'The faces between a nearly convex outline and eight far points round it.';

CREATE FUNCTION mapaccord._tin_surround(
    faces mapaccord._tin_face[], p point[], q point[], growth double precision,
    OUT bays mapaccord._tin_face[], OUT collar mapaccord._tin_face[])
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    outline integer[] := '{}';
    piece record;
    sound record;
    forced record;
BEGIN
    bays := '{}';
    FOR piece IN SELECT * FROM mapaccord._tin_rings(faces, p) ORDER BY area DESC LOOP
        IF piece.area > 0 THEN
            outline := mapaccord._tin_bridge(outline, piece.ring, p);
        ELSE
            sound := mapaccord._fill_bays(piece.ring, p, q, growth, NULL);
            bays := bays || sound.added || (mapaccord._fill_bays(sound.ring, p, q, growth, 0)).added;
        END IF;
    END LOOP;
    sound := mapaccord._fill_bays(outline, p, q, growth, NULL);
    -- No pole could see into a steep notch, and a small fold is better than a long one.
    forced := mapaccord._fill_bays(sound.ring, p, q, growth, 0.7);
    bays := bays || sound.added || forced.added;
    collar := ARRAY(SELECT mapaccord._tin_collar(forced.ring, p, cardinality(p) - 8));
END $$;
COMMENT ON FUNCTION mapaccord._tin_surround IS
    'The faces that fill a mesh''s holes and bays, and those from there to the poles, which are the last eight points.';

CREATE FUNCTION mapaccord._triangles_in(mesh integer, forward boolean, area box)
RETURNS TABLE (number integer, p point[], q point[], outside boolean, folded boolean, point_ids text[])
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT number, source, target, outside, folded, point_ids FROM mapaccord.triangle
    WHERE forward AND mesh_id = mesh AND source_box && area
    UNION ALL
    SELECT number, target, source, outside, folded, point_ids FROM mapaccord.triangle
    WHERE NOT forward AND mesh_id = mesh AND target_box && area;
END;
COMMENT ON FUNCTION mapaccord._triangles_in IS 'The triangles near a box, with their corners here, p, and there, q.';

CREATE FUNCTION mapaccord._tin_box(a point, b point, slack double precision) RETURNS box
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN box(point(least(a[0], b[0]) - slack, least(a[1], b[1]) - slack),
           point(greatest(a[0], b[0]) + slack, greatest(a[1], b[1]) + slack));
COMMENT ON FUNCTION mapaccord._tin_box IS 'The box round two points, with a margin.';

CREATE FUNCTION mapaccord._tin_side(a point, b point, at point, slack double precision) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN abs(mapaccord._tin_turn(a, b, at)) > slack * (abs(b[0] - a[0]) + abs(b[1] - a[1]))
    THEN sign(mapaccord._tin_turn(a, b, at)) ELSE 0 END;
COMMENT ON FUNCTION mapaccord._tin_side IS '1 for a point left of a line, -1 for one right of it, and 0 for one on it.';

CREATE FUNCTION mapaccord._tin_move(
    mesh mapaccord.mesh, forward boolean, at point, OUT image point, OUT outside boolean, OUT point_ids text[])
LANGUAGE plpgsql STABLE PARALLEL SAFE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    slack constant double precision := mesh.slack[2 - forward::integer];
    t record;
    area double precision;
    second double precision;
    third double precision;
BEGIN
    FOR t IN SELECT * FROM mapaccord._triangles_in(mesh.id, forward, mapaccord._tin_box(at, at, slack)) ORDER BY number LOOP
        area := mapaccord._tin_turn(t.p[1], t.p[2], t.p[3]);
        CONTINUE WHEN area = 0 OR area * mapaccord._tin_side(t.p[1], t.p[2], at, slack) < 0
            OR area * mapaccord._tin_side(t.p[2], t.p[3], at, slack) < 0
            OR area * mapaccord._tin_side(t.p[3], t.p[1], at, slack) < 0;
        second := mapaccord._tin_turn(t.p[1], at, t.p[3]) / area;
        third := mapaccord._tin_turn(t.p[1], t.p[2], at) / area;
        image := point((1 - second - third) * (t.q[1])[0] + second * (t.q[2])[0] + third * (t.q[3])[0],
                       (1 - second - third) * (t.q[1])[1] + second * (t.q[2])[1] + third * (t.q[3])[1]);
        outside := t.outside;
        point_ids := t.point_ids;
        RETURN;
    END LOOP;
    image := mapaccord._by_affine(mesh.affine, forward, at);
    outside := true;
END $$;
COMMENT ON FUNCTION mapaccord._tin_move IS 'A point''s image, and the corners of the triangle that gave it.';

CREATE FUNCTION mapaccord._tin_cuts(mesh mapaccord.mesh, forward boolean, a point, b point) RETURNS SETOF double precision
LANGUAGE plpgsql STABLE PARALLEL SAFE ROWS 3 SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    slack constant double precision := mesh.slack[2 - forward::integer];
    d constant point := b - a;
    share double precision;
    previous double precision := 0;
BEGIN
    FOR share IN
        SELECT CASE
            WHEN mapaccord._tin_side(a, b, s, slack) = 0
                THEN ((s[0] - a[0]) * d[0] + (s[1] - a[1]) * d[1]) / (d[0] * d[0] + d[1] * d[1])
            WHEN mapaccord._tin_side(a, b, e, slack) = 0
                THEN ((e[0] - a[0]) * d[0] + (e[1] - a[1]) * d[1]) / (d[0] * d[0] + d[1] * d[1])
            ELSE mapaccord._tin_turn(s, e, a) / (mapaccord._tin_turn(s, e, a) - mapaccord._tin_turn(s, e, b)) END
        FROM (
            SELECT CASE WHEN (u[0], u[1]) < (v[0], v[1]) THEN u ELSE v END,
                   CASE WHEN (u[0], u[1]) < (v[0], v[1]) THEN v ELSE u END
            FROM (
                SELECT unnest(p), unnest(p[2:] || p[1])
                FROM mapaccord._triangles_in(mesh.id, forward, mapaccord._tin_box(a, b, slack))) corners (u, v)
            OFFSET 0) edges (s, e)
        WHERE mapaccord._tin_side(s, e, a, slack) * mapaccord._tin_side(s, e, b, slack) < 0
          AND mapaccord._tin_side(a, b, s, slack) * mapaccord._tin_side(a, b, e, slack) <= 0
        ORDER BY 1
    LOOP
        IF least(share - previous, 1 - share) * (abs(d[0]) + abs(d[1])) > slack THEN
            RETURN NEXT share;
            previous := share;
        END IF;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._tin_cuts IS 'How far from a to b each edge of the mesh is crossed, from 0 to 1, in order.';

CREATE FUNCTION mapaccord._warp_path(
    mesh mapaccord.mesh, forward boolean, path geometry, OUT image geometry, OUT outside boolean)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    WITH vertex AS (
        SELECT n, ARRAY[ST_X(geom), ST_Y(geom), ST_Z(geom), ST_M(geom)] AS v
        FROM ST_DumpPoints(path) WITH ORDINALITY d (place, geom, n)),
    segment AS (SELECT n, v, lead(v) OVER (ORDER BY n) AS w FROM vertex),
    split AS (
        SELECT n, 0::double precision AS along, v FROM vertex
        UNION ALL
        -- Always from the same end, so that neighbours get the same cuts in the edge that they share.
        SELECT n, CASE WHEN v < w THEN t ELSE 1 - t END,
               ARRAY[a[1] + t * (b[1] - a[1]), a[2] + t * (b[2] - a[2]), a[3] + t * (b[3] - a[3]),
                     a[4] + t * (b[4] - a[4])]
        FROM segment, LATERAL (SELECT least(v, w), greatest(v, w)) ends (a, b),
             mapaccord._tin_cuts(mesh, forward, point(a[1], a[2]), point(b[1], b[2])) t
        WHERE w IS NOT NULL),
    piece AS (SELECT *, lead(v) OVER (ORDER BY n, along) AS w FROM split)
    SELECT ST_MakeLine(ST_MakePoint(m.image[0], m.image[1], v[3], v[4]) ORDER BY n, along),
           bool_or(m.outside OR w IS NOT NULL
                   AND (mapaccord._tin_move(mesh, forward, point((v[1] + w[1]) / 2, (v[2] + w[2]) / 2))).outside)
    INTO image, outside FROM piece, mapaccord._tin_move(mesh, forward, point(v[1], v[2])) m;
END $$;
COMMENT ON FUNCTION mapaccord._warp_path IS 'The exact image of a line with Z and M.';

CREATE FUNCTION mapaccord._warp_shape(
    mesh mapaccord.mesh, forward boolean, shape geometry, OUT image geometry, OUT outside boolean)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    parts geometry[];
BEGIN
    IF ST_IsEmpty(shape) THEN
        SELECT shape, false INTO image, outside;
    ELSIF ST_GeometryType(shape) = 'ST_Point' THEN
        SELECT ST_MakePoint(m.image[0], m.image[1], ST_Z(shape), ST_M(shape)), m.outside INTO image, outside
        FROM mapaccord._tin_move(mesh, forward, point(ST_X(shape), ST_Y(shape))) m;
    ELSIF ST_GeometryType(shape) = 'ST_LineString' THEN
        SELECT * INTO image, outside FROM mapaccord._warp_path(mesh, forward, shape);
    ELSIF ST_GeometryType(shape) = 'ST_Polygon' THEN
        SELECT array_agg(w.image ORDER BY r.path), bool_or(w.outside) INTO parts, outside
        FROM ST_DumpRings(shape) r, mapaccord._warp_path(mesh, forward, r.geom) w;
        image := ST_MakePolygon(parts[1], parts[2:]);
    ELSE
        SELECT ST_Collect(w.image ORDER BY n), bool_or(w.outside) INTO image, outside
        FROM generate_series(1, ST_NumGeometries(shape)) n,
             mapaccord._warp_shape(mesh, forward, ST_GeometryN(shape, n)) w;
        IF ST_GeometryType(shape) = 'ST_GeometryCollection' THEN
            image := ST_ForceCollection(image);
        END IF;
    END IF;
END $$;
COMMENT ON FUNCTION mapaccord._warp_shape IS 'The exact image of a straight-edged geometry with Z and M, and no SRID.';

CREATE FUNCTION mapaccord._tin_polygon(corners point[]) RETURNS geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_MakePolygon(ST_MakeLine(
    ARRAY[corners[1]::geometry, corners[2]::geometry, corners[3]::geometry, corners[1]::geometry]));
COMMENT ON FUNCTION mapaccord._tin_polygon IS 'A triangle as a geometry.';

CREATE FUNCTION mapaccord._meets_fold(mesh mapaccord.mesh, forward boolean, shape geometry) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN mesh.folds > 0 AND EXISTS (
    SELECT FROM mapaccord._triangles_in(mesh.id, forward, box(
        point(ST_XMin(shape), ST_YMin(shape)), point(ST_XMax(shape), ST_YMax(shape))))
    WHERE folded AND ST_DWithin(mapaccord._tin_polygon(p), shape, mesh.slack[2 - forward::integer]));
COMMENT ON FUNCTION mapaccord._meets_fold IS 'Whether a geometry with no SRID touches a folded triangle.';

CREATE FUNCTION mapaccord.warp(geom geometry, from_site text, to_site text, outside text DEFAULT 'flag')
RETURNS geometry LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE COST 5000 SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    here constant mapaccord.site := mapaccord._site_named(from_site);
    there constant mapaccord.site := mapaccord._site_named(to_site);
    shape constant geometry := ST_SetSRID(ST_Force4D(ST_ForceSFS(geom)), 0);
    mesh mapaccord.mesh;
    forward boolean;
    warped record;
BEGIN
    IF outside NOT IN ('flag', 'error', 'ignore') THEN
        RAISE 'Expected outside to be flag, error or ignore, but got %.', quote_literal(outside)
            USING ERRCODE = 'MA001';
    ELSIF ST_SRID(geom) NOT IN (0, here.srid) AND here.srid <> 0 THEN
        RAISE 'The geometry has the SRID %, but the site % is in %.', ST_SRID(geom), from_site, here.crs_name
            USING ERRCODE = 'MA003', HINT = format('Convert it first, with ST_Transform(geom, %s).', here.srid);
    ELSIF here.id = there.id THEN
        RETURN geom;
    END IF;
    mesh := mapaccord._mesh_between(here, there);
    forward := mesh.source_id = here.id;
    warped := mapaccord._warp_shape(mesh, forward, shape);

    IF warped.outside AND outside = 'error' THEN
        RAISE 'The geometry at % reaches outside the mesh between % and %.',
            ST_AsText(ST_Centroid(ST_Envelope(geom)), 3), from_site, to_site USING ERRCODE = 'MA001';
    ELSIF warped.outside AND outside = 'flag' THEN
        RAISE WARNING 'The geometry at % reaches outside the mesh between % and %.',
            ST_AsText(ST_Centroid(ST_Envelope(geom)), 3), from_site, to_site USING ERRCODE = '01MA1';
    END IF;
    IF mesh.folds > 0
        AND (mapaccord._meets_fold(mesh, forward, shape) OR mapaccord._meets_fold(mesh, NOT forward, warped.image))
    THEN
        RAISE WARNING 'The geometry at % touches a fold of the mesh between % and %.',
            ST_AsText(ST_Centroid(ST_Envelope(geom)), 3), from_site, to_site USING ERRCODE = '01MA1';
    END IF;
    RETURN ST_SetSRID(CASE ST_Zmflag(geom)
        WHEN 0 THEN ST_Force2D(warped.image) WHEN 1 THEN ST_Force3DM(warped.image)
        WHEN 2 THEN ST_Force3DZ(warped.image) ELSE warped.image END, there.srid);
END $$;
COMMENT ON FUNCTION mapaccord.warp IS
    'The exact image at one site of a geometry at another. Outside the mesh it warns; outside may also be error '
    'or ignore. It always warns of a fold.';

CREATE FUNCTION mapaccord._some_points(ids text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce(nullif(array_to_string(ids[:10], ', '), ''), 'none')
    || CASE WHEN cardinality(ids) > 10 THEN ' and ' || (cardinality(ids) - 10)::text || ' more' ELSE '' END;
COMMENT ON FUNCTION mapaccord._some_points IS 'The first few ids, for a message.';

CREATE FUNCTION mapaccord._tin_checksum(id text, at point, seed bigint) RETURNS bigint
LANGUAGE sql IMMUTABLE RETURN hashfloat8extended(at[0], hashfloat8extended(at[1], hashtextextended(id, seed)));
COMMENT ON FUNCTION mapaccord._tin_checksum IS 'A hash of a control point. Summed, it tells whether any has changed.';

CREATE FUNCTION mapaccord._given_faces(mesh mapaccord.mesh, ids text[]) RETURNS mapaccord._tin_face[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET enable_nestloop = off AS $$
BEGIN
    RETURN (
        WITH numbered AS MATERIALIZED (SELECT id COLLATE "C", n FROM unnest(ids) WITH ORDINALITY u (id, n))
        SELECT CASE WHEN bool_and(a.n + b.n + c.n IS NOT NULL) THEN array_agg((a.n, b.n, c.n)::mapaccord._tin_face) END
        FROM mapaccord.given_triangle t
        LEFT JOIN numbered a ON a.id = t.a LEFT JOIN numbered b ON b.id = t.b LEFT JOIN numbered c ON c.id = t.c
        WHERE t.mesh_id = mesh.id AND cardinality(ids) = mesh.given_points);
END $$;
COMMENT ON FUNCTION mapaccord._given_faces IS 'A file''s triangles, or NULL if the mesh has other points than it had.';

CREATE FUNCTION mapaccord._count_folds(faces mapaccord._tin_face[], p point[], q point[], growth double precision)
RETURNS integer LANGUAGE sql IMMUTABLE
RETURN (
    SELECT count(*)
    FROM (SELECT mapaccord._tin_turn(p[a], p[b], p[c]), mapaccord._tin_turn(q[a], q[b], q[c]) FROM unnest(faces) OFFSET 0) t (s, e)
    WHERE mapaccord._is_fold(s, e, growth));
COMMENT ON FUNCTION mapaccord._count_folds IS 'How many of some faces fold.';

CREATE FUNCTION mapaccord._store_triangles(
    mesh mapaccord.mesh, faces mapaccord._tin_face[], inside integer, ids text[], p point[], q point[], guessed boolean[],
    growth double precision, OUT triangles integer, OUT folds integer)
LANGUAGE plpgsql SET search_path FROM CURRENT SET enable_nestloop = off AS $$
DECLARE
    corner constant point := point(mesh.bounds[1], mesh.bounds[2]);
    size constant double precision := greatest(mesh.bounds[3] - mesh.bounds[1], mesh.bounds[4] - mesh.bounds[2]);
BEGIN
    WITH named AS MATERIALIZED (SELECT id, n::integer FROM unnest(ids) WITH ORDINALITY u (id, n)),
    face AS MATERIALIZED (
        SELECT a, b, c, n > inside OR guessed[a] OR guessed[b] OR guessed[c] AS outside,
               mapaccord._is_fold(mapaccord._tin_turn(p[a], p[b], p[c]), mapaccord._tin_turn(q[a], q[b], q[c]), growth) folded,
               -- PostGIS sorts points along a Hilbert curve, which is even between 1 and 2.
               (((p[a] + p[b] + p[c]) / point(3, 0) - corner) / point(size, 0) + point(1, 1))::geometry AS place
        FROM unnest(faces) WITH ORDINALITY f (a, b, c, n)),
    stored AS (
        INSERT INTO mapaccord.triangle
        SELECT mesh.id, row_number() OVER (ORDER BY folded, outside, place, a, b, c), outside, folded,
               bound_box(mapaccord._tin_box(p[a], p[b], 0), box(p[c])), bound_box(mapaccord._tin_box(q[a], q[b], 0), box(q[c])),
               ARRAY[p[a], p[b], p[c]], ARRAY[q[a], q[b], q[c]], ARRAY[i.id, j.id, k.id]
        FROM face LEFT JOIN named i ON i.n = a LEFT JOIN named j ON j.n = b LEFT JOIN named k ON k.n = c
        RETURNING outside, folded)
    SELECT count(*) FILTER (WHERE NOT outside), count(*) FILTER (WHERE folded) INTO triangles, folds FROM stored;
END $$;
COMMENT ON FUNCTION mapaccord._store_triangles IS 'Stores a mesh''s faces, of which the first so many are inside it.';

CREATE FUNCTION mapaccord._lay_mesh(
    INOUT mesh mapaccord.mesh, faces mapaccord._tin_face[], ids text[], p point[], q point[], guessed boolean[])
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    extent constant double precision[] := mapaccord._tin_extent(p);
    centre constant point := point((extent[1] + extent[3]) / 2, (extent[2] + extent[4]) / 2);
    reach constant double precision := 4 * (centre <-> point(extent[1], extent[2]));
    poles constant point[] := ARRAY(
        SELECT centre + point(reach * cosd(angle), reach * sind(angle)) FROM generate_series(0, 315, 45) angle);
    -- The median, which a mistyped point cannot spoil.
    growth constant double precision := (
        SELECT percentile_disc(0.5) WITHIN GROUP (
            ORDER BY mapaccord._tin_turn(q[a], q[b], q[c]) / nullif(mapaccord._tin_turn(p[a], p[b], p[c]), 0))
        FROM unnest(faces));
    sizes double precision[];
    folds integer;
    around record;
BEGIN
    IF growth <= 0 THEN
        mesh.problem := 'The map of %1$s is a mirror image of that of %2$s, so x and y are swapped at one of them. '
            'Expected the easting first, and then the northing.';
        RETURN;
    END IF;
    mesh.affine := mapaccord._fit_affine(p, q);
    mesh.bounds := extent || mapaccord._tin_extent(q);
    sizes := ARRAY(SELECT max(abs(v)) FROM unnest(mesh.bounds) WITH ORDINALITY u (v, n) GROUP BY n > 4 ORDER BY n > 4);
    mesh.slack := ARRAY[
        1e-14 * greatest(sizes[1], sizes[2] / sqrt(growth)), 1e-14 * greatest(sizes[2], sizes[1] * sqrt(growth))];
    mesh.anchors := (
        SELECT ARRAY[ids[1], ids[far], ids[(
            SELECT n FROM generate_subscripts(p, 1) n ORDER BY abs(mapaccord._tin_turn(p[1], p[far], p[n])) DESC LIMIT 1)]]
        FROM (SELECT n FROM generate_subscripts(p, 1) n ORDER BY p[1] <-> p[n] DESC LIMIT 1) f (far));

    folds := mapaccord._count_folds(faces, p, q, growth);
    IF folds > 0 THEN
        faces := mapaccord._mend_hull(faces, p, q, growth);
    END IF;
    p := p || poles;
    q := q || ARRAY(SELECT mapaccord._by_affine(mesh.affine, true, pole) FROM unnest(poles) pole);
    around := mapaccord._tin_surround(faces, p, q, growth);
    SELECT * INTO mesh.triangles, mesh.folds FROM mapaccord._store_triangles(
        mesh, faces || around.bays || around.collar,
        cardinality(faces) + CASE WHEN mesh.delaunay THEN cardinality(around.bays) ELSE 0 END,
        ids, p, q, guessed, growth);
    mesh.mended := greatest(folds - mesh.folds, 0);
END $$;
COMMENT ON FUNCTION mapaccord._lay_mesh IS 'Mends a triangulation, leads it over to the affine fit, and stores it.';

CREATE FUNCTION mapaccord._triangulate(INOUT mesh mapaccord.mesh)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    most constant integer := 500000;
    faces mapaccord._tin_face[] := mapaccord._given_faces(mesh, ARRAY(
        SELECT point_id FROM mapaccord._shared_points(mesh) WHERE mesh.given_points > 0 ORDER BY point_id COLLATE "C"));
    ids text[];
    p point[];
    q point[];
    guessed boolean[];
    unused text[];
BEGIN
    mesh.delaunay := faces IS NULL;
    IF mesh.delaunay AND mesh.given_points IS NOT NULL THEN
        RAISE WARNING 'The mesh has other points than its file had, so Delaunay triangles replace the file''s.'
            USING ERRCODE = '01MA1';
    END IF;
    -- Of several points at one place, a Delaunay mesh takes the first.
    SELECT coalesce(array_agg(point_id), '{}'), array_agg(source), array_agg(target), array_agg(extrapolated)
    INTO ids, p, q, guessed FROM (
        SELECT * FROM (
            SELECT *, row_number() OVER (PARTITION BY source[0], source[1] ORDER BY derived, point_id COLLATE "C") rank
            FROM mapaccord._shared_points(mesh)) ranked
        WHERE rank = 1 OR NOT mesh.delaunay ORDER BY point_id COLLATE "C") sorted;
    mesh.points := cardinality(ids);

    IF mesh.points > most THEN
        mesh.problem := format('%%1$s and %%2$s share %s control points. A mesh may have %s.', mesh.points, most);
    ELSIF mesh.points < 3 THEN
        mesh.problem := 'A mesh needs three control points at different places, but %1$s and %2$s share: %3$s.';
    ELSIF mapaccord._in_a_line(p) THEN
        mesh.problem := 'The control points of %1$s and %2$s all lie in one line at %1$s: %3$s. Add one beside it.';
    ELSIF mapaccord._in_a_line(q) THEN
        mesh.problem := 'The control points of %1$s and %2$s all lie in one line at %2$s: %3$s. Add one beside it.';
    ELSIF mesh.delaunay THEN
        faces := mapaccord._tin_delaunay(p);
        unused := ARRAY(
            SELECT ids[n] FROM (
                SELECT generate_subscripts(p, 1) EXCEPT SELECT unnest(ARRAY[a, b, c]) FROM unnest(faces)) u (n)
            ORDER BY n);
        IF unused <> '{}' THEN
            ids := unused;
            mesh.problem := 'These control points of %1$s and %2$s lie so nearly in one line at %1$s that they are in '
                'no triangle: %3$s. Add one beside them.';
        END IF;
    END IF;
    IF mesh.problem IS NULL THEN
        mesh := mapaccord._lay_mesh(mesh, faces, ids, p, q, guessed);
    END IF;
    mesh.problem := format(mesh.problem, (SELECT name FROM mapaccord.site WHERE id = mesh.source_id),
        (SELECT name FROM mapaccord.site WHERE id = mesh.target_id), mapaccord._some_points(ids));
END $$;
COMMENT ON FUNCTION mapaccord._triangulate IS 'Stores a mesh''s triangles and describes it, or says why it cannot.';

CREATE FUNCTION mapaccord._build_mesh(mesh mapaccord.mesh) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET work_mem = '64MB' AS $$
DECLARE
    today constant numeric := (
        SELECT coalesce(sum(mapaccord._tin_checksum(
            point_id, target, mapaccord._tin_checksum(point_id, source, extrapolated::integer))), 0)
        FROM mapaccord._shared_points(mesh));
BEGIN
    IF today = mesh.digest THEN
        RETURN;
    END IF;
    DELETE FROM mapaccord.triangle WHERE mesh_id = mesh.id;
    SELECT NULL, 0, 0, 0 INTO mesh.problem, mesh.triangles, mesh.folds, mesh.mended;
    mesh := mapaccord._triangulate(mesh);
    UPDATE mapaccord.mesh m
    SET (digest, version, problem, points, triangles, folds, mended, delaunay, affine, bounds, slack, anchors)
      = (today, gen_random_uuid(), mesh.problem, mesh.points, mesh.triangles, mesh.folds, mesh.mended, mesh.delaunay,
         mesh.affine, mesh.bounds, mesh.slack, mesh.anchors)
    WHERE m.id = mesh.id;
END $$;
COMMENT ON FUNCTION mapaccord._build_mesh IS 'Builds a mesh again if its control points have changed.';

CREATE FUNCTION mapaccord._linked_sites(start integer[]) RETURNS integer[]
LANGUAGE sql STABLE
RETURN ARRAY(
    WITH RECURSIVE linked (id) AS (
        SELECT unnest(start)
        UNION SELECT source_id + target_id - l.id FROM linked l
        JOIN mapaccord.mesh ON direct AND l.id IN (source_id, target_id))
    SELECT id FROM linked ORDER BY id);
COMMENT ON FUNCTION mapaccord._linked_sites IS 'Some sites, and all that control points lead to from them.';

CREATE FUNCTION mapaccord._derive_points(sites integer[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    way record;
    added boolean := true;
BEGIN
    DELETE FROM mapaccord.control_point WHERE derived AND site_id = ANY (sites);
    WHILE added LOOP
        added := false;
        FOR way IN
            SELECT m AS mesh, forward, here, there
            FROM mapaccord.mesh m,
                 LATERAL (VALUES (true, source_id, target_id), (false, target_id, source_id)) w (forward, here, there)
            WHERE direct AND problem IS NULL AND here = ANY (sites)
              AND cardinality(mapaccord._linked_sites(ARRAY[here])) > 2
            ORDER BY m.id, forward
        LOOP
            INSERT INTO mapaccord.control_point (site_id, point_id, x, y, derived, extrapolated)
            SELECT way.there, point_id, image[0], image[1], true, extrapolated OR outside
            FROM (
                SELECT point_id, point(min(x), min(y)) AS place, bool_or(extrapolated) AS extrapolated
                FROM mapaccord.control_point WHERE site_id IN (way.here, way.there)
                GROUP BY point_id HAVING bool_and(site_id = way.here)) lacking,
                mapaccord._tin_move(way.mesh, way.forward, place);
            added := added OR FOUND;
        END LOOP;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._derive_points IS 'Gives each of three or more linked sites the ids that it lacks.';

CREATE FUNCTION mapaccord._pair_lone_sites() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET enable_nestloop = off AS $$
DECLARE
    lone integer;
BEGIN
    FOR lone IN SELECT id FROM mapaccord.site ORDER BY id DESC LOOP
        CONTINUE WHEN EXISTS (SELECT FROM mapaccord.mesh WHERE direct AND lone IN (source_id, target_id));
        INSERT INTO mapaccord.mesh (source_id, target_id, direct)
        SELECT theirs.site_id, lone, true
        FROM mapaccord.control_point ours JOIN mapaccord.control_point theirs USING (point_id)
        WHERE ours.site_id = lone AND theirs.site_id <> lone AND NOT ours.derived AND NOT theirs.derived
        GROUP BY theirs.site_id HAVING count(*) >= 3 ORDER BY count(*) DESC, theirs.site_id LIMIT 1
        ON CONFLICT (least(source_id, target_id), greatest(source_id, target_id)) DO UPDATE SET direct = true;
    END LOOP;
END $$;
COMMENT ON FUNCTION mapaccord._pair_lone_sites IS 'Gives a site with no mesh one to the site that shares most of its ids.';

CREATE FUNCTION mapaccord._site_digest(site integer) RETURNS numeric
LANGUAGE sql STABLE
RETURN (
    SELECT coalesce(sum(mapaccord._tin_checksum(point_id, point(x, y), derived::integer)), 0)
    FROM mapaccord.control_point WHERE site_id = site);
COMMENT ON FUNCTION mapaccord._site_digest IS 'A checksum of a site''s control points.';

CREATE FUNCTION mapaccord._begin_control_edit() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended('mapaccord sites', 0));
    PERFORM set_config('mapaccord.control_edits',
        (coalesce(nullif(current_setting('mapaccord.control_edits', true), '')::integer, 0) + 1)::text, true);
END $$;
COMMENT ON FUNCTION mapaccord._begin_control_edit IS
    'Waits for other editors of sites. Edits nest, and the meshes follow when the outermost ends.';

CREATE FUNCTION mapaccord._end_control_edit() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    depth constant integer := current_setting('mapaccord.control_edits');
    sites integer[];
BEGIN
    IF depth = 1 THEN
        PERFORM mapaccord._pair_lone_sites();
        sites := mapaccord._linked_sites(ARRAY(
            SELECT id FROM mapaccord.site WHERE digest IS DISTINCT FROM mapaccord._site_digest(id)));
        PERFORM mapaccord._build_mesh(m) FROM mapaccord.mesh m WHERE direct AND source_id = ANY (sites);
        PERFORM mapaccord._derive_points(sites);

        DELETE FROM mapaccord.mesh WHERE target_id <> ALL (mapaccord._linked_sites(ARRAY[source_id]));
        INSERT INTO mapaccord.mesh (source_id, target_id, direct)
        SELECT one, other, false FROM unnest(sites) one, unnest(mapaccord._linked_sites(ARRAY[one])) other
        WHERE one < other ON CONFLICT DO NOTHING;
        PERFORM mapaccord._build_mesh(m) FROM mapaccord.mesh m WHERE NOT direct AND source_id = ANY (sites);
        UPDATE mapaccord.site SET digest = mapaccord._site_digest(id) WHERE id = ANY (sites);
        PERFORM mapaccord._show_mesh(m) FROM mapaccord.mesh m WHERE view_name IS NULL;
    END IF;
    PERFORM set_config('mapaccord.control_edits', (depth - 1)::text, true);
END $$;
COMMENT ON FUNCTION mapaccord._end_control_edit IS 'Builds the meshes, and derives the points, that an edit touched.';

CREATE FUNCTION mapaccord._on_control_statement() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    broken text;
BEGIN
    IF TG_WHEN = 'BEFORE' THEN
        PERFORM mapaccord._begin_control_edit();
        RETURN NULL;
    END IF;
    PERFORM mapaccord._end_control_edit();
    -- Not an error, since the next statement may put it right. Until then the mesh refuses to warp.
    FOR broken IN
        SELECT problem FROM mapaccord.mesh WHERE problem IS NOT NULL AND current_setting('mapaccord.control_edits') = '0'
    LOOP
        RAISE WARNING '%', broken USING ERRCODE = '01MA1';
    END LOOP;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION mapaccord._on_control_statement IS 'Makes one edit of a statement that changes control points.';

CREATE FUNCTION mapaccord._on_control_row() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    site mapaccord.site;
BEGIN
    IF TG_OP = 'DELETE' THEN
        DELETE FROM mapaccord.control_point WHERE id = OLD.id;
        RETURN OLD;
    END IF;
    site := mapaccord._site_named(coalesce(NEW.site, TG_ARGV[0]));
    IF ST_AsEWKB(NEW.geom) IS DISTINCT FROM ST_AsEWKB(OLD.geom) AND NEW.geom IS NOT NULL THEN
        IF ST_SRID(NEW.geom) NOT IN (0, site.srid) AND site.srid <> 0 THEN
            RAISE 'The point % has the SRID %, but the site % is in %.',
                NEW.point_id, ST_SRID(NEW.geom), site.name, site.crs_name USING ERRCODE = 'MA003';
        END IF;
        SELECT ST_X(NEW.geom), ST_Y(NEW.geom) INTO NEW.x, NEW.y;
    END IF;
    IF TG_OP = 'UPDATE' THEN
        UPDATE mapaccord.control_point SET (site_id, point_id, x, y) = (site.id, NEW.point_id, NEW.x, NEW.y)
        WHERE id = OLD.id RETURNING derived INTO NEW.derived;
        RETURN NEW;
    END IF;
    INSERT INTO mapaccord.control_point AS p (site_id, point_id, x, y) VALUES (site.id, NEW.point_id, NEW.x, NEW.y)
    ON CONFLICT (site_id, point_id) DO UPDATE SET (x, y, derived, extrapolated) = (NEW.x, NEW.y, false, false)
    WHERE p.derived OR (p.x, p.y) = (NEW.x, NEW.y) RETURNING id, derived INTO NEW.id, NEW.derived;
    IF NOT FOUND THEN
        RAISE 'The site % has the point % at another place already.', site.name, NEW.point_id
            USING ERRCODE = 'MA001', HINT = 'Move it with UPDATE, or give this one another id.';
    END IF;
    RETURN NEW;
END $$;
COMMENT ON FUNCTION mapaccord._on_control_row IS 'Carries an edit of a view of control points to their table.';

CREATE FUNCTION mapaccord._on_derived_point_moved() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    SELECT false, false INTO NEW.derived, NEW.extrapolated;
    RETURN NEW;
END $$;
COMMENT ON FUNCTION mapaccord._on_derived_point_moved IS 'A derived point that someone moves counts as given.';

CREATE FUNCTION mapaccord._on_mesh_deleted() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    DELETE FROM mapaccord.triangle WHERE mesh_id = OLD.id;
    UPDATE mapaccord.site SET digest = NULL WHERE id IN (OLD.source_id, OLD.target_id) AND OLD.direct;
    PERFORM mapaccord._drop_relation('VIEW', OLD.view_name) WHERE OLD.view_name IS NOT NULL;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION mapaccord._on_mesh_deleted IS 'Removes what was built on a mesh.';

CREATE PROCEDURE mapaccord._make_editable(relation regclass, site text)
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'CREATE OR REPLACE TRIGGER begin_edit BEFORE INSERT OR UPDATE OR DELETE ON %1$s'
        ' EXECUTE FUNCTION mapaccord._on_control_statement();'
        'CREATE OR REPLACE TRIGGER edit INSTEAD OF INSERT OR UPDATE OR DELETE ON %1$s'
        ' FOR EACH ROW EXECUTE FUNCTION mapaccord._on_control_row(%2$s);'
        'CREATE OR REPLACE TRIGGER end_edit AFTER INSERT OR UPDATE OR DELETE ON %1$s'
        ' EXECUTE FUNCTION mapaccord._on_control_statement()', relation, quote_literal(site));
END $$;
COMMENT ON PROCEDURE mapaccord._make_editable IS 'Lets a view of control points be edited. New rows default to a site.';

CALL mapaccord._make_editable('mapaccord.control_points', NULL);
CREATE TRIGGER begin_edit BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON mapaccord.control_point
EXECUTE FUNCTION mapaccord._on_control_statement();
CREATE TRIGGER end_edit AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON mapaccord.control_point
EXECUTE FUNCTION mapaccord._on_control_statement();
CREATE TRIGGER moved BEFORE UPDATE ON mapaccord.control_point
FOR EACH ROW WHEN (OLD.derived AND (OLD.x <> NEW.x OR OLD.y <> NEW.y))
EXECUTE FUNCTION mapaccord._on_derived_point_moved();
CREATE TRIGGER deleted AFTER DELETE ON mapaccord.mesh FOR EACH ROW EXECUTE FUNCTION mapaccord._on_mesh_deleted();

CREATE FUNCTION mapaccord._renew_site_view(name text, query text) RETURNS regclass
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    BEGIN
        EXECUTE format('CREATE OR REPLACE VIEW mapaccord.%I AS %s', name, query);
    EXCEPTION WHEN invalid_table_definition THEN
        PERFORM mapaccord._drop_relation('VIEW', name);
        EXECUTE format('CREATE VIEW mapaccord.%I AS %s', name, query);
    END;
    RETURN format('mapaccord.%I', name);
END $$;
COMMENT ON FUNCTION mapaccord._renew_site_view IS 'Makes or replaces a view, keeping its grants if its columns allow.';

CREATE FUNCTION mapaccord._show_mesh(shown mapaccord.mesh) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    source constant mapaccord.site := (SELECT s FROM mapaccord.site s WHERE id = shown.source_id);
    target constant mapaccord.site := (SELECT s FROM mapaccord.site s WHERE id = shown.target_id);
    name text := coalesce(shown.view_name, format('mesh_%s_%s', source.name, target.name));
    view regclass;
BEGIN
    -- If an editor who may not create views causes a new mesh, it gets its view at the owner's next edit.
    IF NOT has_schema_privilege('mapaccord', 'CREATE') THEN
        RETURN;
    END IF;
    IF EXISTS (SELECT FROM mapaccord.mesh WHERE view_name = name AND id <> shown.id) THEN
        name := 'mesh_' || shown.id;
    END IF;
    view := mapaccord._renew_site_view(name, format(
        'SELECT number AS id, point_ids, folded,'
        ' ST_SetSRID(mapaccord._tin_polygon(source), %1$s)::geometry(Polygon, %1$s) AS geom,'
        ' ST_SetSRID(mapaccord._tin_polygon(target), %2$s)::geometry(Polygon, %2$s) AS to_geom'
        ' FROM (SELECT * FROM mapaccord.triangle) t WHERE mesh_id = %3$s AND (folded OR NOT outside)',
        source.srid, target.srid, shown.id));
    CALL mapaccord._describe(view, format('The triangles between %s and %s.', source.name, target.name), '{
        "id": "The key. It changes when the mesh is rebuilt.",
        "point_ids": "The control points at its corners.",
        "folded": "Whether it turns over or collapses at one site.",
        "geom": "The triangle at the first site.",
        "to_geom": "The triangle at the second."}');
    UPDATE mapaccord.mesh SET view_name = name WHERE id = shown.id;
END $$;
COMMENT ON FUNCTION mapaccord._show_mesh IS 'Makes or renews the view of a mesh.';

CREATE FUNCTION mapaccord._save_site(wanted text, system text, system_name text, system_srid integer)
RETURNS mapaccord.site LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    saved mapaccord.site;
    view regclass;
BEGIN
    -- Two names make that of a mesh's view, which has 63 bytes.
    IF (octet_length(wanted) BETWEEN 1 AND 28 AND wanted !~ '[:[:cntrl:]]|^\s|\s$') IS NOT TRUE THEN
        RAISE '% cannot be the name of a site.', quote_nullable(wanted) USING ERRCODE = 'MA001',
            HINT = 'Expected 1 to 28 bytes, with no colon, no control character and no space at either end.';
    END IF;
    INSERT INTO mapaccord.site (name, crs, crs_name, srid) VALUES (wanted, system, system_name, system_srid)
    ON CONFLICT (name) DO UPDATE SET (crs, crs_name, srid) = (system, system_name, system_srid) RETURNING * INTO saved;
    view := mapaccord._renew_site_view('site_' || wanted, format(
        'SELECT id, site, point_id, x, y, derived, geom::geometry(Point, %s) FROM mapaccord.control_points'
        ' WHERE site = %L', system_srid, wanted));
    CALL mapaccord._describe(view, format('The control points of %s. They can be edited here.', wanted),
        mapaccord._column_comments('mapaccord.control_points'));
    CALL mapaccord._make_editable(view, wanted);
    PERFORM mapaccord._show_mesh(m) FROM mapaccord.mesh m WHERE saved.id IN (source_id, target_id);
    RETURN saved;
END $$;
COMMENT ON FUNCTION mapaccord._save_site IS 'Makes a site and its view, or changes its coordinate system.';

CREATE TABLE mapaccord.contour_map (
    layer_id integer PRIMARY KEY REFERENCES mapaccord.layer ON DELETE CASCADE,
    bands boolean NOT NULL,
    level_interval double precision,
    lowest double precision,
    highest double precision,
    bounds double precision[] NOT NULL,
    scale integer NOT NULL,
    label_size double precision NOT NULL
);
CALL mapaccord._describe('mapaccord.contour_map', 'One row for each layer of contours.', '{
    "layer_id": "The layer.",
    "bands": "Whether it holds filled bands instead of lines.",
    "level_interval": "The height from one level to the next, or NULL if they were listed.",
    "lowest": "The grid''s lowest height, or NULL if it had no data.",
    "highest": "The grid''s highest height, or NULL if it had no data.",
    "bounds": "The box round the centres of the grid''s cells: least x and y, then greatest x and y.",
    "scale": "The denominator of the scale that the labels were laid out for.",
    "label_size": "The labels'' font size at that scale, in metres on the ground."}');

CREATE TABLE mapaccord.contour_label (
    layer_id integer NOT NULL REFERENCES mapaccord.contour_map ON DELETE CASCADE,
    fid integer NOT NULL,
    level double precision NOT NULL,
    angle double precision NOT NULL,
    x double precision NOT NULL,
    y double precision NOT NULL,
    PRIMARY KEY (layer_id, fid)
);
CALL mapaccord._describe('mapaccord.contour_label', 'Where heights are written on contour lines.', '{
    "layer_id": "The layer.",
    "fid": "A number that is unique in the layer.",
    "level": "The height.",
    "angle": "The direction of the text on the ground, in degrees anticlockwise from the x axis: over -90, up to 90.",
    "x": "The easting of the text''s middle, which is on the line.",
    "y": "Its northing."}');

CREATE FUNCTION mapaccord._show_labels(layer mapaccord.layer) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    view_name constant text := format('mapaccord.%I', 'label_' || layer.name);
    definition constant text := format(
        'CREATE OR REPLACE VIEW %1$s AS '
        'SELECT fid, level, angle, -angle AS rotation, label_size AS size, '
        '       ST_SetSRID(ST_MakePoint(x, y), %2$s)::geometry(Point, %2$s) AS geom '
        'FROM mapaccord.contour_label JOIN mapaccord.contour_map USING (layer_id) WHERE layer_id = %3$s',
        view_name, layer.srid, layer.id);
BEGIN
    BEGIN
        EXECUTE definition;
    EXCEPTION WHEN invalid_table_definition THEN
        PERFORM mapaccord._drop_relation('VIEW', 'label_' || layer.name);
        EXECUTE definition;
    END;
    CALL mapaccord._describe(view_name::regclass, format('The labels of the contours %s.', layer.name),
        mapaccord._column_comments('mapaccord.contour_label') - '{layer_id, x, y}'::text[] || '{
        "rotation": "The angle taken clockwise, as QGIS wants it.",
        "size": "The font size in metres on the ground. No two labels overlap at this size or less.",
        "geom": "The middle of the text, which is on the line."}');
END $$;
COMMENT ON FUNCTION mapaccord._show_labels IS 'Makes or renews the view of a contour layer''s labels.';

CREATE FUNCTION mapaccord._forget_contours() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'DELETE' OR NEW.operator IS DISTINCT FROM 'contour' THEN
        PERFORM mapaccord._drop_relation('VIEW', 'label_' || OLD.name);
        DELETE FROM mapaccord.contour_map WHERE layer_id = OLD.id;
    END IF;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION mapaccord._forget_contours IS 'Removes the labels of a layer that goes, or gets other features.';
CREATE TRIGGER forget_contours AFTER DELETE OR UPDATE OF operator ON mapaccord.layer
FOR EACH ROW WHEN (OLD.operator = 'contour') EXECUTE FUNCTION mapaccord._forget_contours();

CREATE VIEW mapaccord.possible_relations AS
WITH kind (dimension, type) AS (VALUES (0, 'point'), (1, 'line'), (2, 'area'), (3, 'volume'))
SELECT (32 * a.dimension + 8 * b.dimension + r.position) AS id, a.type AS first_type, b.type AS second_type, r.name
FROM kind a, kind b, mapaccord._area_relation r
WHERE CASE r.name
    WHEN 'disjoint' THEN true
    WHEN 'equal' THEN a.dimension = b.dimension
    WHEN 'inside' THEN b.dimension >= greatest(a.dimension, 2)
    WHEN 'contains' THEN a.dimension >= greatest(b.dimension, 2)
    WHEN 'covered_by' THEN b.dimension >= greatest(a.dimension, 1)
    WHEN 'covers' THEN a.dimension >= greatest(b.dimension, 1)
    WHEN 'meet' THEN least(a.dimension, b.dimension) >= 1 AND greatest(a.dimension, b.dimension) >= 2
    WHEN 'overlap' THEN least(a.dimension, b.dimension) >= 1
END;
CALL mapaccord._describe('mapaccord.possible_relations', 'The names that can occur between two single shapes.', '{
    "id": "The key.",
    "first_type": "point, line, area or volume.",
    "second_type": "point, line, area or volume.",
    "name": "A relation that the first can have to the second."}');

CREATE FUNCTION mapaccord._require_tolerance(tolerance double precision) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM mapaccord._require_settings('hybrid', tolerance);
    RETURN true;
END $$;
COMMENT ON FUNCTION mapaccord._require_tolerance IS 'True, or an error if the tolerance is impossible.';

CREATE FUNCTION mapaccord.relation_matrix(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS text
LANGUAGE plpgsql STABLE STRICT COST 10000 SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    srid constant integer := greatest(ST_SRID(a), ST_SRID(b));
    scale double precision[] := '{1, 1}';
BEGIN
    IF least(ST_SRID(a), ST_SRID(b)) NOT IN (0, srid) THEN
        RAISE 'Expected two geometries in one coordinate system, but their SRIDs are % and %.', ST_SRID(a), ST_SRID(b)
            USING ERRCODE = 'MA003', HINT = 'Convert one with ST_Transform.';
    ELSIF mapaccord._is_volume(a) OR mapaccord._is_volume(b) THEN
        RAISE 'Volumes cannot be related in SQL.' USING ERRCODE = 'MA001',
            HINT = 'Store their relations with the command mapaccord relations, and query the layer that it makes.';
    END IF;
    a := coalesce(mapaccord._as_shape(ST_SetSRID(a, srid)), ST_SetSRID('POINT EMPTY'::geometry, srid));
    b := coalesce(mapaccord._as_shape(ST_SetSRID(b, srid)), ST_SetSRID('POINT EMPTY'::geometry, srid));
    IF tolerance <> 0 AND mapaccord._require_tolerance(tolerance) AND NOT (ST_IsEmpty(a) OR ST_IsEmpty(b)) THEN
        scale := mapaccord._scale_between(a, b, mapaccord._frame(srid));
    END IF;
    RETURN CASE
        WHEN ST_IsEmpty(a) THEN mapaccord._transpose(mapaccord._matrix_to_nothing(b))
        WHEN ST_IsEmpty(b) THEN mapaccord._matrix_to_nothing(a)
        ELSE mapaccord._matrix(a, b, ARRAY[tolerance / scale[1], tolerance / scale[2]]) END;
END $$;
COMMENT ON FUNCTION mapaccord.relation_matrix IS
    'The DE-9IM matrix of two geometries. Gaps and overlaps well under the tolerance, in metres, count as touching.';

CREATE FUNCTION mapaccord._matrix_to_nothing(shape geometry) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN format('FF%sFF%sFF2', VARIADIC ARRAY(
    SELECT CASE WHEN ST_IsEmpty(part) THEN 'F' ELSE ST_Dimension(part)::text END
    FROM unnest(ARRAY[shape, mapaccord._boundary(shape)]) part));
COMMENT ON FUNCTION mapaccord._matrix_to_nothing IS 'The matrix of a shape against an empty one.';

CREATE FUNCTION mapaccord.relation(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS text
LANGUAGE sql STABLE STRICT COST 10000 SET search_path FROM CURRENT SET jit = off
RETURN mapaccord._relation_name(mapaccord.relation_matrix(a, b, tolerance));
COMMENT ON FUNCTION mapaccord.relation IS
    'How a lies to b: disjoint, equal, inside, contains, covered_by, covers, meet or overlap.';

CREATE FUNCTION mapaccord._grown(geom geometry, tolerance double precision) RETURNS geometry
LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
BEGIN
    IF mapaccord._require_tolerance(tolerance) AND ST_IsEmpty(geom) THEN
        RETURN geom;
    END IF;
    RETURN ST_Expand(geom, mapaccord._margin(geom, tolerance, mapaccord._frame(ST_SRID(geom))));
END $$;
COMMENT ON FUNCTION mapaccord._grown IS 'A box beyond which nothing is within a tolerance, in metres, of a geometry.';

CREATE FUNCTION mapaccord._are(name text, a geometry, b geometry, tolerance double precision) RETURNS boolean
LANGUAGE sql STABLE
RETURN a && CASE WHEN tolerance = 0 THEN b ELSE mapaccord._grown(b, tolerance) END
    AND b && CASE WHEN tolerance = 0 THEN a ELSE mapaccord._grown(a, tolerance) END
    AND mapaccord.relation(a, b, tolerance) = name;
COMMENT ON FUNCTION mapaccord._are IS
    'Whether two geometries are in contact in the named way. An index on either can serve.';

CREATE FUNCTION mapaccord.disjoint(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE
RETURN NOT a && CASE WHEN tolerance = 0 THEN b ELSE mapaccord._grown(b, tolerance) END
    OR mapaccord.relation(a, b, tolerance) = 'disjoint';
COMMENT ON FUNCTION mapaccord.disjoint IS 'Whether a and b have no common point.';

CREATE FUNCTION mapaccord.equal(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE RETURN mapaccord._are('equal', a, b, tolerance);
COMMENT ON FUNCTION mapaccord.equal IS 'Whether a and b are the same points.';

CREATE FUNCTION mapaccord.inside(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE RETURN mapaccord._are('inside', a, b, tolerance);
COMMENT ON FUNCTION mapaccord.inside IS 'Whether a lies in the interior of the area b.';

CREATE FUNCTION mapaccord.contains(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE RETURN mapaccord._are('contains', a, b, tolerance);
COMMENT ON FUNCTION mapaccord.contains IS 'Whether b lies in the interior of the area a.';

CREATE FUNCTION mapaccord.covered_by(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE RETURN mapaccord._are('covered_by', a, b, tolerance);
COMMENT ON FUNCTION mapaccord.covered_by IS 'Whether a is part of b, and neither equal to it nor inside it.';

CREATE FUNCTION mapaccord.covers(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE RETURN mapaccord._are('covers', a, b, tolerance);
COMMENT ON FUNCTION mapaccord.covers IS 'Whether b is part of a, and neither equal to it nor inside it.';

CREATE FUNCTION mapaccord.meet(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE RETURN mapaccord._are('meet', a, b, tolerance);
COMMENT ON FUNCTION mapaccord.meet IS 'Whether a and b touch, one is an area, and the other stays out of its interior.';

CREATE FUNCTION mapaccord.overlap(a geometry, b geometry, tolerance double precision DEFAULT 0) RETURNS boolean
LANGUAGE sql STABLE RETURN mapaccord._are('overlap', a, b, tolerance);
COMMENT ON FUNCTION mapaccord.overlap IS 'Whether a and b are in contact in a way that has none of the other names.';

CREATE TABLE mapaccord.ranked_version (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    ranking text NOT NULL,
    check_id integer NOT NULL REFERENCES mapaccord.consistency_check ON DELETE CASCADE,
    layer text NOT NULL,
    place integer NOT NULL,
    conflict bigint NOT NULL,
    weakened bigint NOT NULL,
    distance bigint NOT NULL,
    omitted bigint NOT NULL,
    wins bigint NOT NULL,
    ranked_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (ranking, layer)
);
CALL mapaccord._describe('mapaccord.ranked_version', 'The versions of a source that were ranked.', '{
    "id": "The key.",
    "ranking": "The ranking''s name.",
    "check_id": "The check that judged the version.",
    "layer": "The version: a derived layer.",
    "place": "1 for the best version.",
    "conflict": "Its conflicts.",
    "weakened": "Its weakened pairs.",
    "distance": "The sum of its pairs'' distances.",
    "omitted": "How many sources it leaves out that another version has.",
    "wins": "For how many sources it is the best version.",
    "ranked_at": "When it was ranked. Later edits change nothing here."}');

CREATE TABLE mapaccord.ranked_feature (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    version_id integer NOT NULL REFERENCES mapaccord.ranked_version ON DELETE CASCADE,
    source_id text COLLATE "C" NOT NULL,
    place integer NOT NULL,
    conflict integer NOT NULL,
    weakened integer NOT NULL,
    distance integer NOT NULL
);
CREATE INDEX ON mapaccord.ranked_feature (version_id, source_id);
CALL mapaccord._describe('mapaccord.ranked_feature', 'How each version of each source feature fared.', '{
    "id": "The key.",
    "version_id": "The version.",
    "source_id": "The source feature. Sources that any version makes one feature of share their figures.",
    "place": "1 for the best version of this feature.",
    "conflict": "Its conflicts in this version.",
    "weakened": "Its weakened pairs.",
    "distance": "The sum of its pairs'' distances."}');

CREATE VIEW mapaccord.rankings AS
SELECT v.id, v.ranking, v.layer, c.name AS check_name, v.place, v.conflict, v.weakened, v.distance, v.omitted, v.wins,
       v.ranked_at
FROM mapaccord.ranked_version v JOIN mapaccord.consistency_check c ON c.id = v.check_id;
CALL mapaccord._describe('mapaccord.rankings', 'One row for each version in each ranking.',
    mapaccord._column_comments('mapaccord.ranked_version') - 'check_id'
    || '{"check_name": "The check that judged the version."}');

CREATE VIEW mapaccord.feature_rankings AS
SELECT f.id, v.ranking, f.source_id, v.layer, f.place, f.conflict, f.weakened, f.distance
FROM mapaccord.ranked_feature f JOIN mapaccord.ranked_version v ON v.id = f.version_id;
CALL mapaccord._describe('mapaccord.feature_rankings', 'One row for each version of each source feature in a ranking.',
    mapaccord._column_comments('mapaccord.ranked_feature') - 'version_id'
    || '{"ranking": "The ranking''s name.", "layer": "The version: a derived layer."}');
