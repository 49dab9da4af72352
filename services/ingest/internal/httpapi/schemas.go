package httpapi

import (
	"fmt"
	"net/http"
	"path"

	"github.com/ballast-lb/ballast/schemas"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
)

func getSchema(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("file")
	content, err := schemas.Files.ReadFile(name)
	if err != nil {
		return apierror.New(http.StatusNotFound, fmt.Errorf("there is no %q; there are openapi.yaml, asyncapi.yaml and ballast.schema.json", name))
	}
	w.Header().Set("Content-Type", "application/"+path.Ext(name)[1:])
	_, _ = w.Write(content) // Only a caller that has left can make this fail.
	return nil
}
