-- A manifest store of format 2, as xcwado wrote it. Never change this file.
PRAGMA application_id = 1480808269;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE found_studies (
        origin TEXT NOT NULL, study TEXT NOT NULL, patient TEXT NOT NULL, found REAL NOT NULL,
        answer TEXT, entries TEXT,
        UNIQUE (origin, study)
    );
INSERT INTO "found_studies" VALUES('origin','1.2.3','P1',1000.0,'0123456789abcdef','[["2.999.5","2.999.6","","P1","","",null,"","",[["1.2.3","urn:ihe:iti:xds:2016:studyInstanceUID","",""]],[],[],[],"","",""]]');
CREATE TABLE headers (
        origin TEXT NOT NULL, study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL,
        fetched REAL NOT NULL, size INTEGER NOT NULL, attributes TEXT NOT NULL,
        UNIQUE (origin, study, series, instance)
    );
INSERT INTO "headers" VALUES('4d3ea9fb61977dbcfe836b4b4177da0f','1.2.3','1.2.3.1','1.1',1000.0,36,'{"00200013":{"vr":"IS","Value":[7]}}');
CREATE TABLE manifests (
        origin TEXT NOT NULL, key TEXT NOT NULL, fetched REAL, size INTEGER NOT NULL,
        studies TEXT NOT NULL, contents TEXT NOT NULL,
        UNIQUE (origin, key)
    );
INSERT INTO "manifests" VALUES('origin','key',1000.0,11246,'["1.2.3"]','["", [["1.2.3", "1.2.3.1", "", "", [["1.1", "1.2.840.10008.5.1.4.1.1.2"], ["1.2", "1.2.840.10008.5.1.4.1.1.2"]], "PACS"]], [[1048592, "Roe^Ann"], [524432, "Doe^Dr"], [524320, "20240131"], [524336, "1200"], [2097168, "S1"], [1048624, "19700101"], [1048640, "F"]], ["A1", "", ""], 11246, [{"00080020": {"vr": "DA", "Value": ["20240131"]}, "00080030": {"vr": "TM", "Value": ["1200"]}, "00080050": {"vr": "SH", "Value": ["A1"]}, "00080090": {"vr": "PN", "Value": [{"Alphabetic": "Doe^Dr"}]}, "00100010": {"vr": "PN", "Value": [{"Alphabetic": "Roe^Ann"}]}, "00100030": {"vr": "DA", "Value": ["19700101"]}, "00100040": {"vr": "CS", "Value": ["F"]}, "0020000D": {"vr": "UI", "Value": ["1.2.3"]}, "00200010": {"vr": "SH", "Value": ["S1"]}}, {"1.2.3.1": {"00080060": {"vr": "CS", "Value": ["CT"]}}}, {}]]');
CREATE TABLE registry_answers (
        origin TEXT NOT NULL, patient TEXT NOT NULL, id TEXT NOT NULL, found REAL NOT NULL,
        warnings TEXT NOT NULL, entries TEXT NOT NULL,
        UNIQUE (origin, patient)
    );
INSERT INTO "registry_answers" VALUES('origin','P1','0123456789abcdef',1000.0,'[]','[["2.999.5","2.999.6","","P1","","",null,"","",[["1.2.3","urn:ihe:iti:xds:2016:studyInstanceUID","",""]],[],[],[],"","",""]]');
CREATE TABLE study_links (
        origin TEXT NOT NULL, id BLOB NOT NULL, patient BLOB NOT NULL, found REAL NOT NULL,
        UNIQUE (origin, id)
    );
INSERT INTO "study_links" VALUES('origin',X'E65B6B6AEF1E9A4274054CCFC1CEBBC768E5307F2B46B9283B08CE7D89DDD9BD',X'DF35F072705B904C2FCC26C49DD0D1B48761',1000.0);
CREATE INDEX manifests_by_age ON manifests (fetched, size) WHERE fetched IS NOT NULL;
CREATE INDEX registry_answers_by_age ON registry_answers (found);
CREATE INDEX found_studies_by_age ON found_studies (found)
    ;
CREATE INDEX study_links_by_age ON study_links (found);
CREATE INDEX headers_by_age ON headers (fetched, size)
    ;
COMMIT;
