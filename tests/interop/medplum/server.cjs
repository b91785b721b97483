// A FHIR R4 server in memory, for tests: node server.cjs SETTINGS.json
//
// Medplum's: routing, parsing and matching searches, _count and _offset, totals, reads, batches, and validation.
// This file's: mutual TLS, the bearer token, the links of a search set, a Binary in its own media type, and the
// chained patient.identifier, which Medplum's memory store cannot follow. Each request logs one line of JSON.
const fs = require("node:fs");
const https = require("node:https");
const { createRequire } = require("node:module");
const { text } = require("node:stream/consumers");

const settings = JSON.parse(fs.readFileSync(process.argv[2]));
const installed = createRequire(`${settings.packages}/package.json`);
const core = installed("@medplum/core");
const definitions = installed("@medplum/definitions");
const { FhirRouter, MemoryRepository } = installed("@medplum/fhir-router");

const FHIR_JSON = "application/fhir+json";
const BASE = `https://127.0.0.1:${settings.port}/fhir/`;

core.indexStructureDefinitionBundle(definitions.readJson("fhir/r4/profiles-types.json"));
core.indexStructureDefinitionBundle(definitions.readJson("fhir/r4/profiles-resources.json"));
core.indexSearchParameterBundle(definitions.readJson("fhir/r4/search-parameters.json"));
const store = new MemoryRepository();
const router = new FhirRouter();

function issuesOf(resource) {
  try {
    return core.validateResource(resource);
  } catch (error) {
    return error.outcome.issue;
  }
}

function route(method, url, body) {
  return router.handleRequest({ method, url, pathname: "", body, params: {}, query: {} }, store);
}

async function findDocuments(url) {
  const asked = core.parseSearchRequest(url);
  const search = { ...asked, count: Math.min(asked.count ?? Infinity, settings.page), offset: asked.offset ?? 0 };
  const filters = [];
  for (const filter of search.filters ?? []) {
    if (filter.code === "patient.identifier") {
      const patient = await store.searchOne({ resourceType: "Patient", filters: [{ ...filter, code: "identifier" }] });
      filters.push({ ...filter, code: "patient", value: `Patient/${patient?.id ?? "nobody"}` });
    } else {
      filters.push(filter);
    }
  }
  const urlOf = (changes) => "DocumentReference" + core.formatSearchQuery({ ...search, ...changes });
  const [outcome, bundle] = await route("GET", urlOf({ filters }));
  if (bundle) {
    const offset = search.offset + search.count;
    bundle.link = [{ relation: "self", url: BASE + urlOf({}) }];
    if (offset < bundle.total) bundle.link.push({ relation: "next", url: BASE + urlOf({ offset }) });
  }
  return [outcome, bundle];
}

async function serve(request, response) {
  const url = request.url.replace(/^\/fhir\/?/, "");
  const sent = await text(request);
  const body = sent ? JSON.parse(sent) : undefined;
  const resources = body?.resourceType === "Bundle" ? body.entry.map((entry) => entry.resource) : body ? [body] : [];
  const issues = resources.flatMap(issuesOf);
  let outcome, result;
  if (request.method === "GET" && request.headers.authorization !== `Bearer ${settings.token}`) {
    outcome = core.unauthorized;
  } else if (request.method === "GET" && url.startsWith("DocumentReference?")) {
    [outcome, result] = await findDocuments(url);
  } else {
    [outcome, result] = await route(request.method, url, body);
  }
  const status = core.getStatus(outcome);
  console.log(JSON.stringify({ method: request.method, url, status, validated: resources.length, issues }));
  if (result?.resourceType === "Binary" && request.headers.accept?.startsWith(result.contentType)) {
    response.writeHead(status, { "Content-Type": result.contentType }).end(Buffer.from(result.data, "base64"));
  } else {
    response.writeHead(status, { "Content-Type": FHIR_JSON }).end(JSON.stringify(result ?? outcome));
  }
}

const [cert, key, ca] = [settings.certificate, settings.key, settings.trust].map((file) => fs.readFileSync(file));
https.createServer({ cert, key, ca, requestCert: true }, serve).listen(settings.port, "127.0.0.1");
