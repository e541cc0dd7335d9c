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
