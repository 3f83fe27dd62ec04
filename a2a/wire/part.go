package wire

import (
	"encoding/json"
	"strconv"
	"strings"

	"waypost/internal/codec"
)

// Part is a piece of content. Exactly one of Text, Raw, URL and Data is set.
type Part struct {
	Text      *string         `json:"text,omitzero"`
	Raw       *string         `json:"raw,omitzero"` // base64
	URL       *string         `json:"url,omitzero"`
	Data      json.RawMessage `json:"data,omitzero"`
	MediaType string          `json:"mediaType,omitzero"`
	Filename  string          `json:"filename,omitzero"`
	Metadata  json.RawMessage `json:"metadata,omitzero"`
}

// TextPart returns a part that holds text.
func TextPart(text string) Part { return Part{Text: &text} }

func (p Part) problem() string {
	kinds := 0
	for _, set := range []bool{p.Text != nil, p.Raw != nil, p.URL != nil, p.Data != nil} {
		if set {
			kinds++
		}
	}
	if kinds != 1 {
		return "must have exactly one of text, raw, url and data"
	}
	if p.Raw != nil {
		if _, err := codec.Base64(*p.Raw); err != nil {
			return "must have base64 in raw"
		}
	}
	if !codec.ObjectOrAbsent(p.Metadata) {
		return "must have an object as its metadata"
	}
	return ""
}

// CheckParts says what is wrong with a list of parts, and with which, or returns "".
func CheckParts(parts []Part) (field, problem string) {
	if len(parts) == 0 {
		return "parts", "must hold at least one part"
	}
	for i, part := range parts {
		if problem := part.problem(); problem != "" {
			return "parts[" + strconv.Itoa(i) + "]", problem
		}
	}
	return "", ""
}

// Parts returns a message's payload as parts. A string or {"text": …} is text, a
// list of parts or {"parts": […]} is those parts, and anything else is data. An
// agent therefore needs to know nothing of A2A, and nothing that it says is dropped.
func Parts(payload json.RawMessage) []Part {
	var text string
	switch codec.Kind(payload) {
	case 0:
		return []Part{TextPart("")}
	case '"':
		if codec.Unmarshal(payload, &text) == nil {
			return []Part{TextPart(text)}
		}
	case '[':
		if parts := partList(payload); parts != nil {
			return parts
		}
	case '{':
		var fields map[string]json.RawMessage
		_ = codec.Unmarshal(payload, &fields) // what does not decode is data
		parts := partList(fields["parts"])
		hasText := codec.Kind(fields["text"]) == '"' && codec.Unmarshal(fields["text"], &text) == nil
		switch {
		case len(fields) == 1 && hasText:
			return []Part{TextPart(text)}
		case parts != nil && (len(fields) == 1 || (len(fields) == 2 && hasText && text == Text(parts))):
			return parts
		}
	}
	return []Part{{Data: payload}}
}

func partList(raw json.RawMessage) []Part {
	var parts []Part
	if codec.Kind(raw) != '[' || codec.UnmarshalExact(raw, &parts) != nil {
		return nil
	}
	if _, problem := CheckParts(parts); problem != "" {
		return nil
	}
	return parts
}

// Text returns the text parts, one to a line.
func Text(parts []Part) string {
	var texts []string
	for _, part := range parts {
		if part.Text != nil {
			texts = append(texts, *part.Text)
		}
	}
	return strings.Join(texts, "\n")
}
