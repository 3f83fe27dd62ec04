// Package wire03 translates between the JSON of A2A 0.3 and the types of package wire.
package wire03

import (
	"cmp"
	"encoding/json"
	"strings"

	"waypost/a2a/wire"
	"waypost/internal/codec"
)

// In 0.3 data must be an object. Other values are wrapped and marked as the official SDKs do.
const wrappedMark = "data_part_compat"

// Part is a part as 0.3 writes it. It also reads one of 1.0, since programs mix the two.
type Part struct {
	Kind     string          `json:"kind"`
	Text     *string         `json:"text,omitzero"`
	Data     json.RawMessage `json:"data,omitzero"`
	File     *file           `json:"file,omitzero"`
	Metadata json.RawMessage `json:"metadata,omitzero"`

	Raw       *string `json:"raw,omitzero"`
	URL       *string `json:"url,omitzero"`
	MediaType string  `json:"mediaType,omitzero"`
	Filename  string  `json:"filename,omitzero"`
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

func oldPart(p wire.Part) Part {
	switch {
	case p.Text != nil:
		return Part{Kind: "text", Text: p.Text, Metadata: p.Metadata}
	case p.Data == nil:
		return Part{Kind: "file", File: &file{Bytes: p.Raw, URI: p.URL, Name: p.Filename, MimeType: p.MediaType}, Metadata: p.Metadata}
	case codec.Kind(p.Data) == '{':
		return Part{Kind: "data", Data: p.Data, Metadata: p.Metadata}
	}
	metadata := fieldsOf(p.Metadata)
	metadata[wrappedMark] = json.RawMessage("true")
	return Part{Kind: "data", Data: codec.Must(map[string]json.RawMessage{"value": p.Data}), Metadata: codec.Must(metadata)}
}

// Current returns the part as 1.0 has it.
func (p Part) Current() wire.Part {
	current := wire.Part{Text: p.Text, Raw: p.Raw, URL: p.URL, Data: p.Data, MediaType: p.MediaType, Filename: p.Filename, Metadata: codec.NilIfNull(p.Metadata)}
	if f := p.File; f != nil {
		current.Raw, current.URL = cmp.Or(f.Bytes, p.Raw), cmp.Or(f.URI, p.URL)
		current.Filename, current.MediaType = cmp.Or(f.Name, p.Filename), cmp.Or(f.MimeType, p.MediaType)
	}
	dropUnused(&current)
	if current.Data == nil || current.Metadata == nil {
		return current
	}
	if metadata := fieldsOf(p.Metadata); string(metadata[wrappedMark]) == "true" && fieldsOf(p.Data)["value"] != nil {
		current.Data, current.Metadata = fieldsOf(p.Data)["value"], nil
		if delete(metadata, wrappedMark); len(metadata) > 0 {
			current.Metadata = codec.Must(metadata)
		}
	}
	return current
}

// dropUnused drops the null or empty contents that some programs write beside the one that they mean.
func dropUnused(p *wire.Part) {
	if p.Text != nil || p.Raw != nil || p.URL != nil {
		p.Data = codec.NilIfNull(p.Data)
	}
	for _, field := range []**string{&p.URL, &p.Raw, &p.Text} {
		if value := *field; value != nil && *value == "" {
			if *field = nil; p.Text == nil && p.Raw == nil && p.URL == nil && p.Data == nil {
				*field = value
			}
		}
	}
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
	Kind  string    `json:"kind"`
	Role  wire.Role `json:"role"`
	Parts []Part    `json:"parts"`
}

func oldMessage(m wire.Message) message {
	return message{Message: m, Kind: "message", Role: wire.Role(strings.ToLower(strings.TrimPrefix(string(m.Role), "ROLE_"))), Parts: each(m.Parts, oldPart)}
}

func (m message) current() wire.Message {
	m.Message.Role, m.Message.Parts = m.Role, each(m.Parts, Part.Current)
	return m.Message
}

type artifact struct {
	wire.Artifact
	Parts []Part `json:"parts"`
}

func oldArtifact(a wire.Artifact) artifact {
	return artifact{Artifact: a, Parts: each(a.Parts, oldPart)}
}

func (a artifact) current() wire.Artifact {
	a.Artifact.Parts = each(a.Parts, Part.Current)
	return a.Artifact
}

type status struct {
	State     wire.State `json:"state"`
	Message   *message   `json:"message,omitzero"`
	Timestamp string     `json:"timestamp,omitzero"`
}

func oldStatus(s wire.Status) status {
	old := status{State: wire.State(s.State.Name()), Timestamp: s.Timestamp}
	if s.Message != nil {
		old.Message = new(oldMessage(*s.Message))
	}
	return old
}

func (s status) current() wire.Status {
	current := wire.Status{State: s.State, Timestamp: s.Timestamp}
	if s.Message != nil {
		current.Message = new(s.Message.current())
	}
	return current
}
