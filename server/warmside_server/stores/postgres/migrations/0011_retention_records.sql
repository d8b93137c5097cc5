-- The name of the object's newest retention record at the origin, as far as this index knows. Empty if it has none yet.
ALTER TABLE warmside.objects ADD COLUMN retention_record text COLLATE "C" NOT NULL DEFAULT '';
CREATE INDEX ON warmside.objects (origin) WHERE retention_record = '';
