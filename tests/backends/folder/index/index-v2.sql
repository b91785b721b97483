-- An index of format 2. Never change this: add a file for the next format.
-- The test fills in what depends on the machine: the folder's path, and the times of the file.
PRAGMA application_id = 1480808265;
PRAGMA user_version = 2;
PRAGMA journal_mode = WAL;
BEGIN TRANSACTION;
CREATE TABLE descriptions (
    id INTEGER PRIMARY KEY, study TEXT NOT NULL, digest BLOB NOT NULL, text TEXT NOT NULL,
    UNIQUE (study, digest)
);
INSERT INTO "descriptions" VALUES(1,'1.2.3',X'9A855AB54BC83244DEBDE12BD18182AEE12EEBE0E02107BB11AFB14131752BDD','[{"00080020":{"vr":"DA","Value":["20200706"]},"00100010":{"vr":"PN","Value":[{"Alphabetic":"Doe^J"}]},"00100020":{"vr":"LO","Value":["P1"]},"0020000D":{"vr":"UI","Value":["1.2.3"]}},{"00080060":{"vr":"CS","Value":["CT"]},"0020000E":{"vr":"UI","Value":["1.2.3.1"]}}]');
CREATE TABLE files (
    id INTEGER PRIMARY KEY, folder INTEGER NOT NULL, name BLOB NOT NULL, stamp TEXT NOT NULL,
    problem INTEGER NOT NULL, reason TEXT NOT NULL,
    study TEXT NOT NULL, series TEXT NOT NULL, uid TEXT NOT NULL, number INTEGER,
    sop_class TEXT NOT NULL, transfer_syntax TEXT NOT NULL,
    patient_id TEXT NOT NULL, issuer TEXT NOT NULL, universal_id TEXT NOT NULL,
    universal_id_type TEXT NOT NULL, patient_name TEXT NOT NULL, description INTEGER, attributes TEXT,
    UNIQUE (folder, name)
);
INSERT INTO "files" VALUES(1,2,X'31','',0,'','1.2.3','1.2.3.1','1.1',NULL,'1.2.840.10008.5.1.4.1.1.2','1.2.840.10008.1.2.1','P1','','','','Doe^J',1,'{"00280010":{"vr":"US","Value":[8]}}');
CREATE TABLE folders (
    id INTEGER PRIMARY KEY, path BLOB NOT NULL UNIQUE,
    stamp TEXT NOT NULL DEFAULT '', reason TEXT NOT NULL DEFAULT ''
);
INSERT INTO "folders" VALUES(1,X'','','');
INSERT INTO "folders" VALUES(2,X'612F','','');
CREATE TABLE gone (
    id INTEGER PRIMARY KEY, study TEXT NOT NULL, series TEXT NOT NULL, uid TEXT NOT NULL,
    UNIQUE (study, series, uid)
);
CREATE TABLE stale (study TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE state (
    root BLOB NOT NULL DEFAULT x'', volume TEXT NOT NULL DEFAULT '', cursor INTEGER NOT NULL DEFAULT 0,
    began REAL, cost REAL NOT NULL DEFAULT 0,
    instances INTEGER NOT NULL DEFAULT 0, skipped INTEGER NOT NULL DEFAULT 0,
    damaged INTEGER NOT NULL DEFAULT 0, unreadable INTEGER NOT NULL DEFAULT 0,
    unplaced INTEGER NOT NULL DEFAULT 0, counted INTEGER NOT NULL DEFAULT 0
);
INSERT INTO "state" VALUES(X'','',0,1790000000.0,0.001,1,0,0,0,0,1);
CREATE TABLE studies (
    study TEXT NOT NULL UNIQUE, moment TEXT NOT NULL, ascii INTEGER NOT NULL,
    attributes TEXT NOT NULL, series TEXT NOT NULL
);
INSERT INTO "studies" VALUES('1.2.3','20200706',1,'{"00080020":{"vr":"DA","Value":["20200706"]},"00100010":{"vr":"PN","Value":[{"Alphabetic":"Doe^J"}]},"00100020":{"vr":"LO","Value":["P1"]},"0020000D":{"vr":"UI","Value":["1.2.3"]},"00080056":{"vr":"CS","Value":["ONLINE"]},"00080061":{"vr":"CS","Value":["CT"]},"00080062":{"vr":"UI","Value":["1.2.840.10008.5.1.4.1.1.2"]},"00201206":{"vr":"IS","Value":[1]},"00201208":{"vr":"IS","Value":[1]}}','[{"00080060":{"vr":"CS","Value":["CT"]},"0020000E":{"vr":"UI","Value":["1.2.3.1"]},"00201209":{"vr":"IS","Value":[1]}}]');
CREATE INDEX files_by_uid ON files (study, series, uid, problem);
CREATE INDEX files_skipped ON files (id) WHERE problem > 0;
CREATE INDEX files_undescribed ON files (id) WHERE problem = 0 AND description IS NULL;
CREATE INDEX studies_by_moment ON studies (moment, study);
COMMIT;
