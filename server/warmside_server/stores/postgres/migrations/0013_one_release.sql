-- Only servers of the schema's own release may begin a term. One that was frozen or cut off during a migration ends here.

ALTER TABLE warmside.servers ADD COLUMN schema_version integer NOT NULL DEFAULT 0;

CREATE FUNCTION warmside.refuse_earlier_release() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.schema_version < (SELECT max(version) FROM warmside.migrations) THEN
        RAISE 'this server is of an earlier Warmside release than the schema: upgrade it';
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER refuse_earlier_release BEFORE INSERT ON warmside.servers
FOR EACH ROW EXECUTE FUNCTION warmside.refuse_earlier_release();
