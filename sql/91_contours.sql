-- A contour layer is an ordinary layer. This adds what its map needs: how it was traced, and its labels.
-- Names that start with label_ are kept free for the views of the labels.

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
