-- An index of format 1, as the first release wrote it. Never change this: add a file for the next format.
-- The test fills in what depends on the machine: the folder's path, and the times of the file.
PRAGMA application_id = 1480808265;
PRAGMA user_version = 1;
PRAGMA journal_mode = WAL;
CREATE TABLE state (
    root BLOB NOT NULL DEFAULT x'', volume TEXT NOT NULL DEFAULT '', cursor INTEGER NOT NULL DEFAULT 0,
    began REAL, cost REAL NOT NULL DEFAULT 0,
    instances INTEGER NOT NULL DEFAULT 0, skipped INTEGER NOT NULL DEFAULT 0,
    damaged INTEGER NOT NULL DEFAULT 0, unreadable INTEGER NOT NULL DEFAULT 0,
    unplaced INTEGER NOT NULL DEFAULT 0, counted INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE folders (
    id INTEGER PRIMARY KEY, path BLOB NOT NULL UNIQUE,
    stamp TEXT NOT NULL DEFAULT '', reason TEXT NOT NULL DEFAULT ''
);
CREATE TABLE files (
    id INTEGER PRIMARY KEY, folder INTEGER NOT NULL, name BLOB NOT NULL, stamp TEXT NOT NULL,
    problem INTEGER NOT NULL, reason TEXT NOT NULL,
    study TEXT NOT NULL, series TEXT NOT NULL, uid TEXT NOT NULL, number INTEGER,
    sop_class TEXT NOT NULL, transfer_syntax TEXT NOT NULL,
    patient_id TEXT NOT NULL, issuer TEXT NOT NULL, universal_id TEXT NOT NULL,
    universal_id_type TEXT NOT NULL, patient_name TEXT NOT NULL,
    UNIQUE (folder, name)
);
CREATE INDEX files_by_uid ON files (study, series, uid, problem);
CREATE INDEX files_skipped ON files (id) WHERE problem > 0;
CREATE TABLE gone (
    id INTEGER PRIMARY KEY, study TEXT NOT NULL, series TEXT NOT NULL, uid TEXT NOT NULL,
    UNIQUE (study, series, uid)
);
INSERT INTO state VALUES (x'', '', 0, 1790000000.0, 0.001, 1, 0, 0, 0, 0, 1);
INSERT INTO folders VALUES (1, x'', '', ''), (2, CAST('a/' AS BLOB), '', '');
INSERT INTO files VALUES (
    1, 2, CAST('1' AS BLOB), '', 0, '', '1.2.3', '1.2.3.1', '1.1', NULL,
    '1.2.840.10008.5.1.4.1.1.2', '1.2.840.10008.1.2.1', 'P1', '', '', '', ''
);
INSERT INTO gone VALUES (1, '7', '7.1', '7.1.1');
