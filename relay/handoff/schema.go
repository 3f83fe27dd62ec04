package handoff

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"unicode"

	"github.com/danielgtaylor/huma/v2"

	"waypost/internal/codec"
	"waypost/internal/fault"
)

// Object is any JSON object.
type Object map[string]json.RawMessage

// Moment is an ISO 8601 time as its writer gave it, with or without a zone.
type Moment string

// Schema describes a Moment.
func (Moment) Schema(huma.Registry) *huma.Schema {
	s := &huma.Schema{
		Type: huma.TypeString, PatternDescription: "an ISO 8601 time",
		Pattern: `^\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])([T ]([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?$`,
	}
	s.PrecomputeMessages()
	return s
}

// schemas holds what comes from another node to the tags that the routes hold callers to.
type schemas struct{ huma.Registry }

func newSchemas() schemas {
	s := schemas{huma.NewMapRegistry("#/", huma.DefaultSchemaNamer)}
	s.Schema(reflect.TypeFor[Packet](), true, "")
	s.Schema(reflect.TypeFor[Act](), true, "")
	for _, schema := range s.Map() {
		schema.AdditionalProperties = true // a later version may add some
	}
	return s
}

// decode reads a Packet or an Act.
func (s schemas) decode(data []byte, into any) error {
	var generic any
	if err := codec.Unmarshal(data, &generic); err != nil {
		return err
	}
	var result huma.ValidateResult
	schema := s.Map()[reflect.TypeOf(into).Elem().Name()]
	if huma.Validate(s, schema, huma.NewPathBuffer(nil, 0), huma.ModeWriteToServer, generic, &result); len(result.Errors) > 0 {
		return fault.Invalid.New("invalid_field", "%.500s", result.Errors[0])
	}
	return codec.Unmarshal(data, into)
}

func label(field, text string) error {
	if text == "" || len(text) > 255 || strings.ContainsFunc(text, unicode.IsControl) {
		return fault.InvalidField(field, "must be 1 to 255 bytes without control characters")
	}
	return nil
}

// tidy trims what a packet is found by and fills in its defaults. It refuses what tags cannot.
func (d *Draft) tidy() error {
	m := &d.Metadata
	m.Source.ID, m.Target.ID, m.Priority = strings.TrimSpace(m.Source.ID), strings.TrimSpace(m.Target.ID), cmp.Or(m.Priority, "normal")
	err := cmp.Or(label("metadata.source_agent.id", m.Source.ID), label("metadata.target_agent.id", m.Target.ID))
	for i := range m.Tags {
		m.Tags[i] = strings.TrimSpace(m.Tags[i])
		err = cmp.Or(err, label(fmt.Sprintf("metadata.tags[%d]", i), m.Tags[i]))
	}
	for i, artifact := range d.Context.Artifacts {
		if !strings.ContainsRune(`"{[`, rune(codec.Kind(artifact.Value))) {
			err = cmp.Or[error](err, fault.InvalidField(fmt.Sprintf("context.artifacts[%d].value", i), "must be a string, an object or a list"))
		}
	}
	for i := range d.Dependencies {
		d.Dependencies[i].Status = cmp.Or(d.Dependencies[i].Status, "unknown")
	}
	return err
}
