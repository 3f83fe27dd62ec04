package connector

import (
	"cmp"
	"encoding/json"
	"slices"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
)

// Pieces are joined up to this size, which still fits an encrypted message.
const mergedBytes = 32 << 10

// merge makes one answer say what the next does too, if a caller gets the same parts and the same task from that.
func merge(into *client.Draft, next client.Draft) bool {
	merged := *into
	switch first, second := extrasIn(*into), extrasIn(next); {
	case into.Ack || second.Direct:
		return false
	case onlyMoves(*into, "open") && (next.Artifact != nil || next.Status != ""):
		merged = next
	case into.Artifact != nil && onlyMoves(next, "completed"):
		merged.Status, merged.Ack = next.Status, next.Ack
	case continues(into.Artifact, next.Artifact) && first.EventMetadata == nil && second.EventMetadata == nil:
		a, _ := into.Payload.(json.RawMessage)
		b, _ := next.Payload.(json.RawMessage)
		if !isList(a) || !isList(b) || len(a)+len(b) > mergedBytes {
			return false
		}
		artifact := *into.Artifact
		artifact.Last = next.Artifact.Last
		merged.Artifact, merged.Payload = &artifact, append(append(a[:len(a)-1], ','), b[1:]...)
	default:
		return false
	}
	if metadata := latest(extrasIn(*into).TaskMetadata, extrasIn(next).TaskMetadata); metadata != nil {
		extras := extrasIn(merged)
		extras.TaskMetadata, merged.A2A = metadata, &extras
	}
	merged.Note, merged.IdempotencyKey = cmp.Or(next.Note, into.Note), into.IdempotencyKey
	*into = merged
	return true
}

func extrasIn(d client.Draft) wire.Extras { return *cmp.Or(d.A2A, &wire.Extras{}) }

// onlyMoves reports whether an answer gives its task a status and says nothing.
func onlyMoves(d client.Draft, status string) bool {
	return d.Type == typeStatus && d.Status == status && d.Payload == nil && extrasIn(d).EventMetadata == nil
}

// continues reports whether a piece only adds parts to the one before it.
func continues(first, next *client.Artifact) bool {
	if first == nil || next == nil || first.Last || !next.Append || first.ID != next.ID {
		return false
	}
	return cmp.Or(next.Name, first.Name) == first.Name && cmp.Or(next.Description, first.Description) == first.Description &&
		(next.Metadata == nil || slices.Equal(next.Metadata, first.Metadata)) && (next.Extensions == nil || slices.Equal(next.Extensions, first.Extensions))
}

func isList(payload json.RawMessage) bool { return len(payload) > len("[]") && payload[0] == '[' }

func latest(first, next json.RawMessage) json.RawMessage {
	if next != nil {
		return next
	}
	return first
}
