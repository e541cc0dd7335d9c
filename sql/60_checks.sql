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
