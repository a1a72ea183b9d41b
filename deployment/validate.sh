#!/usr/bin/env bash
# Checks daskjob.yaml against the Dask operator's own schema and compose.yaml against the Compose
# specification. Nothing is run. The Dockerfile has no schema.
set -euo pipefail
cd "$(dirname "$0")"
tools=$(mktemp -d)
trap 'rm -rf "$tools"' EXIT
python3 -m venv "$tools"
"$tools/bin/pip" install --quiet check-jsonschema pyyaml
"$tools/bin/pip" install --quiet --no-deps --target "$tools/operator" dask-kubernetes

"$tools/bin/python" - "$(find "$tools/operator" -path '*/crds/daskjob.yaml')" >"$tools/job.json" <<'END'
import json, sys, yaml

def strict(schema):
    """Kubernetes drops unknown fields silently; make them errors."""
    if "properties" in schema:
        schema["additionalProperties"] = False
    for child in [*schema.get("properties", {}).values(), *filter(None, [schema.get("items")])]:
        strict(child)

with open(sys.argv[1]) as file:
    schema = yaml.safe_load(file)["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
strict(schema["properties"]["spec"])
print(json.dumps(schema))
END
"$tools/bin/check-jsonschema" --schemafile "$tools/job.json" daskjob.yaml
"$tools/bin/check-jsonschema" --builtin-schema vendor.compose-spec compose.yaml
