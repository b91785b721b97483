-- A manifest store of format 1, as xcwado wrote it. Never change this file.
PRAGMA application_id = 1480808269;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE found_studies (
        origin TEXT NOT NULL, study TEXT NOT NULL, patient TEXT NOT NULL, found REAL NOT NULL,
        answer TEXT, entries TEXT,
        UNIQUE (origin, study)
    );
INSERT INTO "found_studies" VALUES('origin','1.2.3','P1',1000.0,'0123456789abcdef','[["2.999.5","2.999.6","2.999.7","P1","2.999.71","ab",10,"CT head","20240131",[["1.2.3","urn:ihe:iti:xds:2016:studyInstanceUID","",""]],[["CT","DCM",""]],[],[],"Roe^Ann","19700101","F"]]');
CREATE TABLE manifests (
        origin TEXT NOT NULL, key TEXT NOT NULL, fetched REAL, size INTEGER NOT NULL,
        studies TEXT NOT NULL, contents TEXT NOT NULL,
        UNIQUE (origin, key)
    );
INSERT INTO "manifests" VALUES('origin','key',1000.0,5732,'["1.2.3"]','["", [["1.2.3", "1.2.3.1", "2.999.1.1", "", [["1.1", "1.2.840.10008.5.1.4.1.1.2"], ["1.2", "1.2.840.10008.5.1.4.1.1.2"]]]], [[1048592, "M\u00fcller^Jo"], [524320, "20150201"], [2097168, "IDC001-a"], [1048624, "19780201"], [1048640, "M"]], ["A1", "", ""], 5732]');
CREATE TABLE registry_answers (
        origin TEXT NOT NULL, patient TEXT NOT NULL, id TEXT NOT NULL, found REAL NOT NULL,
        warnings TEXT NOT NULL, entries TEXT NOT NULL,
        UNIQUE (origin, patient)
    );
INSERT INTO "registry_answers" VALUES('origin','P1','0123456789abcdef',1000.0,'["partial"]','[["2.999.5","2.999.6","2.999.7","P1","2.999.71","ab",10,"CT head","20240131",[["1.2.3","urn:ihe:iti:xds:2016:studyInstanceUID","",""]],[["CT","DCM",""]],[],[],"Roe^Ann","19700101","F"]]');
CREATE INDEX manifests_by_age ON manifests (fetched, size) WHERE fetched IS NOT NULL;
CREATE INDEX registry_answers_by_age ON registry_answers (found);
CREATE INDEX found_studies_by_age ON found_studies (found)
    ;
COMMIT;
