package connector

import (
	"encoding/json"
	"strings"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
	"waypost/internal/codec"
)

// sessionKey names, in an A2A message's metadata, the work session that it is a prompt of.
const sessionKey = "waypost.session"

type session struct {
	ID         string          `json:"id"`
	Definition json.RawMessage `json:"definition"`
}

// fromPostmaster reports whether a request is from the agent's own organisation. Anyone else could make up its instructions.
func fromPostmaster(request *client.Message) bool {
	_, domain, _ := strings.Cut(request.To, "@")
	return request.From == "postmaster@"+domain
}

func sessionOf(request *client.Message) (s session) {
	var extras wire.Extras
	var metadata map[string]json.RawMessage
	if fromPostmaster(request) && codec.Unmarshal(request.A2A, &extras) == nil && codec.Unmarshal(extras.Metadata, &metadata) == nil {
		_ = codec.Unmarshal(metadata[sessionKey], &s) // without it, the request is no session's
	}
	return s
}

func (s session) variables() []string {
	var definition struct {
		Instructions string `json:"instructions"`
		Model        string `json:"model"`
	}
	if codec.Unmarshal(s.Definition, &definition) != nil {
		return nil
	}
	withoutNul := strings.NewReplacer("\x00", "").Replace
	return []string{
		"WAYPOST_SESSION_ID=" + s.ID, "WAYPOST_DEFINITION=" + string(s.Definition),
		"WAYPOST_INSTRUCTIONS=" + withoutNul(definition.Instructions), "WAYPOST_MODEL=" + withoutNul(definition.Model),
	}
}

func withoutFalseSession(request *client.Message, metadata json.RawMessage) json.RawMessage {
	var fields map[string]json.RawMessage
	if fromPostmaster(request) || codec.Unmarshal(metadata, &fields) != nil || fields[sessionKey] == nil {
		return metadata
	}
	delete(fields, sessionKey)
	return codec.Must(fields)
}
