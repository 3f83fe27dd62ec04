package wire03

import (
	"testing"

	"pgregory.net/rapid"

	"waypost/a2a/wire"
	"waypost/internal/codec"
)

func TestTheShapesOf03(t *testing.T) {
	said := &wire.Message{MessageID: "m", Role: wire.RoleAgent, Parts: []wire.Part{
		wire.TextPart("hi"), {Raw: new("AA=="), Filename: "a", MediaType: "x/y"}, {Data: []byte(`[1]`)},
	}}
	got := codec.Must(EncodeEvent(&wire.Event{StatusUpdate: &wire.StatusUpdate{
		TaskID: "t", ContextID: "c", Status: wire.Status{State: wire.InputRequired, Message: said},
	}}, true))
	const want = `{"taskId":"t","contextId":"c","kind":"status-update","status":{"state":"input-required","message":{"messageId":"m","kind":"message","role":"agent",` +
		`"parts":[{"kind":"text","text":"hi"},{"kind":"file","file":{"bytes":"AA==","name":"a","mimeType":"x/y"}},` +
		`{"kind":"data","data":{"value":[1]},"metadata":{"data_part_compat":true}}]}},"final":true}`
	if string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestEventsRoundTrip(t *testing.T) {
	parts := rapid.SliceOfN(rapid.SampledFrom([]wire.Part{
		wire.TextPart(""), {Text: new("é"), Metadata: []byte(`{"a":1}`)}, {Raw: new("AA==")}, {URL: new("u"), Filename: "f", MediaType: "a/b"},
		{Data: []byte(`{"value":1}`)}, {Data: []byte(`12345678901234567890`)}, {Data: []byte(`null`), Metadata: []byte(`{"a":1}`)},
	}), 1, 4)
	states := rapid.SampledFrom([]wire.State{wire.Submitted, wire.Working, wire.AuthRequired, wire.Canceled})
	for seed := range 200 {
		said := wire.Message{MessageID: "m", Role: wire.RoleUser, Parts: parts.Example(seed), ReferenceTaskIDs: []string{"r"}}
		made := wire.Artifact{ArtifactID: "a", Name: "n", Parts: parts.Example(seed + 1000)}
		status := wire.Status{State: states.Example(seed), Message: &said, Timestamp: "now"}
		for _, event := range []*wire.Event{
			{Message: &said},
			{Task: &wire.Task{ID: "t", Status: status, Artifacts: []wire.Artifact{made}, History: []wire.Message{said}}},
			{StatusUpdate: &wire.StatusUpdate{TaskID: "t", Status: status}},
			{ArtifactUpdate: &wire.ArtifactUpdate{TaskID: "t", Artifact: made, Append: true, LastChunk: true}},
		} {
			back, err := DecodeEvent(codec.Must(EncodeEvent(event, false)))
			if err != nil || string(codec.Must(back)) != string(codec.Must(event)) {
				t.Fatalf("%s came back as %s, %v", codec.Must(event), codec.Must(back), err)
			}
		}
		request := &wire.SendRequest{Message: &said, Configuration: wire.Configuration{ReturnImmediately: seed%2 == 0}}
		if back, err := DecodeSend(codec.Must(EncodeSend(request))); err != nil || string(codec.Must(back)) != string(codec.Must(request)) {
			t.Fatalf("%s came back as %s, %v", codec.Must(request), codec.Must(back), err)
		}
	}
}

func FuzzDecodeEvent(f *testing.F) {
	f.Add([]byte(`{"kind":"task","id":"t","status":{"state":"working"},"history":[{"role":"user","parts":[{"data":{"value":1},"metadata":{"data_part_compat":true}}]}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if event, err := DecodeEvent(data); err == nil {
			if _, err := DecodeEvent(codec.Must(EncodeEvent(event, true))); err != nil {
				t.Errorf("%s was read, but not what it was written as: %v", data, err)
			}
		}
	})
}
