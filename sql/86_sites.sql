-- Sites, their control points, and the meshes between them.
-- Names that start with site_ or mesh_ are kept free for the views of users' sites and meshes.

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

-- No key: the planner would take its index for a search by place, and read the whole mesh.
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
