// Package wire03 translates between the JSON of A2A 0.3 and the types of package wire.
package wire03

import (
	"encoding/json"
	"strings"

	"waypost/a2a/wire"
	"waypost/internal/codec"
)

// In 0.3 data must be an object. Other values are wrapped and marked as the official SDKs do.
const wrappedMark = "data_part_compat"

type part struct {
	Kind     string          `json:"kind"`
	Text     *string         `json:"text,omitzero"`
	Data     json.RawMessage `json:"data,omitzero"`
	File     *file           `json:"file,omitzero"`
	Metadata json.RawMessage `json:"metadata,omitzero"`
}

type file struct {
	Bytes    *string `json:"bytes,omitzero"`
	URI      *string `json:"uri,omitzero"`
	Name     string  `json:"name,omitzero"`
	MimeType string  `json:"mimeType,omitzero"`
}

func fieldsOf(object json.RawMessage) map[string]json.RawMessage {
	fields := map[string]json.RawMessage{}
	if codec.Kind(object) == '{' {
		_ = codec.Unmarshal(object, &fields) // it is valid JSON
	}
	return fields
}

func oldPart(p wire.Part) part {
	switch {
	case p.Text != nil:
		return part{Kind: "text", Text: p.Text, Metadata: p.Metadata}
	case p.Data == nil:
		return part{Kind: "file", File: &file{Bytes: p.Raw, URI: p.URL, Name: p.Filename, MimeType: p.MediaType}, Metadata: p.Metadata}
	case codec.Kind(p.Data) == '{':
		return part{Kind: "data", Data: p.Data, Metadata: p.Metadata}
	}
	metadata := fieldsOf(p.Metadata)
	metadata[wrappedMark] = json.RawMessage("true")
	return part{Kind: "data", Data: codec.Must(map[string]json.RawMessage{"value": p.Data}), Metadata: codec.Must(metadata)}
}

func (p part) current() wire.Part {
	current := wire.Part{Text: p.Text, Data: codec.NilIfNull(p.Data), Metadata: codec.NilIfNull(p.Metadata)}
	if f := p.File; f != nil {
		current.Raw, current.URL, current.Filename, current.MediaType = f.Bytes, f.URI, f.Name, f.MimeType
	}
	if metadata := fieldsOf(p.Metadata); string(metadata[wrappedMark]) == "true" && fieldsOf(p.Data)["value"] != nil {
		current.Data, current.Metadata = fieldsOf(p.Data)["value"], nil
		if delete(metadata, wrappedMark); len(metadata) > 0 {
			current.Metadata = codec.Must(metadata)
		}
	}
	return current
}

// each keeps an absent list absent.
func each[In, Out any](list []In, convert func(In) Out) (converted []Out) {
	for _, item := range list {
		converted = append(converted, convert(item))
	}
	return converted
}

// The types below embed their namesakes, and shadow the fields that differ.

type message struct {
	wire.Message
	Kind  string `json:"kind"`
	Role  string `json:"role"`
	Parts []part `json:"parts"`
}

func oldMessage(m wire.Message) message {
	return message{Message: m, Kind: "message", Role: strings.ToLower(strings.TrimPrefix(string(m.Role), "ROLE_")), Parts: each(m.Parts, oldPart)}
}

func (m message) current() wire.Message {
	m.Message.Role, m.Message.Parts = wire.Role("ROLE_"+strings.ToUpper(m.Role)), each(m.Parts, part.current)
	return m.Message
}

type artifact struct {
	wire.Artifact
	Parts []part `json:"parts"`
}

func oldArtifact(a wire.Artifact) artifact {
	return artifact{Artifact: a, Parts: each(a.Parts, oldPart)}
}

func (a artifact) current() wire.Artifact {
	a.Artifact.Parts = each(a.Parts, part.current)
	return a.Artifact
}

type status struct {
	State     string   `json:"state"`
	Message   *message `json:"message,omitzero"`
	Timestamp string   `json:"timestamp,omitzero"`
}

func oldStatus(s wire.Status) status {
	old := status{State: s.State.Name(), Timestamp: s.Timestamp}
	if s.Message != nil {
		old.Message = new(oldMessage(*s.Message))
	}
	return old
}

func (s status) current() wire.Status {
	current := wire.Status{State: wire.State("TASK_STATE_" + strings.ReplaceAll(strings.ToUpper(s.State), "-", "_")), Timestamp: s.Timestamp}
	if s.Message != nil {
		current.Message = new(s.Message.current())
	}
	return current
}
