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
