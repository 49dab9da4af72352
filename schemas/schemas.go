// Package schemas holds the descriptions of Ballast's interfaces, which ingest serves under /schemas/.
package schemas

import "embed"

// Files has three files:
//
//   - ballast.schema.json: a JSON Schema for every event, and the models in them
//   - openapi.yaml: the HTTP API
//   - asyncapi.yaml: the NATS subjects
//
//go:embed ballast.schema.json openapi.yaml asyncapi.yaml
var Files embed.FS
