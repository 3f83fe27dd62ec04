package rest

import (
	"reflect"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

// allowNulls adds what huma leaves out of a description: an answer has null for an object that is
// missing, and a request may have it for any field that is optional.
func allowNulls(spec *huma.OpenAPI) {
	schemas := spec.Components.Schemas
	for name, schema := range schemas.Map() {
		t := schemas.TypeFromRef("#/components/schemas/" + name)
		if t.Kind() != reflect.Struct {
			continue
		}
		for _, field := range reflect.VisibleFields(t) {
			if name, options, _ := strings.Cut(field.Tag.Get("json"), ","); field.Type.Kind() == reflect.Pointer && !strings.Contains(options, "omit") {
				allowNull(schema, name)
			}
		}
	}
	seen := map[*huma.Schema]bool{}
	for _, item := range spec.Paths {
		for _, op := range []*huma.Operation{item.Post, item.Put, item.Patch, item.Delete} {
			if op != nil && op.RequestBody != nil {
				for _, media := range op.RequestBody.Content {
					allowOptionalNulls(schemas, media.Schema, seen)
				}
			}
		}
	}
}

func allowOptionalNulls(schemas huma.Registry, schema *huma.Schema, seen map[*huma.Schema]bool) {
	if schema == nil || seen[schema] {
		return
	}
	seen[schema] = true
	for _, inner := range append([]*huma.Schema{schemas.SchemaFromRef(schema.Ref), schema.Items}, schema.AnyOf...) {
		allowOptionalNulls(schemas, inner, seen)
	}
	for name, property := range schema.Properties {
		property.Nullable = property.Nullable && property.MinItems == nil
		if allowOptionalNulls(schemas, property, seen); !slices.Contains(schema.Required, name) {
			allowNull(schema, name)
		}
	}
}

func allowNull(object *huma.Schema, name string) {
	switch property := object.Properties[name]; {
	case property == nil:
	case property.Ref != "":
		object.Properties[name] = &huma.Schema{Description: property.Description, AnyOf: []*huma.Schema{property, {Type: "null"}}}
	case property.Type != "":
		if property.Nullable = true; property.Enum != nil && !slices.Contains(property.Enum, nil) {
			property.Enum = append(property.Enum, nil)
		}
	}
}
