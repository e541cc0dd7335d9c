-- What the last run of each ranking found. A version's rows go when its check is dropped.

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
