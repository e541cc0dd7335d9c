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
