-- Work that is spread over several machines. Its steps are committed one by one, so that a run can resume,
-- into working tables that no view shows. The transaction that publishes the result deletes the job.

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
