-- A merged unit is kept as its sheets and what changes at their seams, so a merge writes little and an
-- update touches only what is near one sheet. Its layer's table, or a linked one's view, is made of that.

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

-- Here and in the views, OFFSET 0 keeps each look-up on its index: a merge follows a bulk load, whose
-- statistics are not there yet.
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
