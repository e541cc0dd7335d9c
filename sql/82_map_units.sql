-- Map units, and the topology of single sheets. The pieces, arcs and nodes of a sheet share one run of
-- numbers, and an id is the unit's id times a billion plus that number. A unit is thus one range of each
-- primary key. These rows never change: a revised sheet is a new unit. No foreign key guards them, since
-- one would cost more than the COPY that fills them; a trigger removes them.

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
