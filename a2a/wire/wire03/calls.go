package wire03

import (
	"cmp"
	"encoding/json"
	"fmt"

	"waypost/a2a/wire"
	"waypost/internal/codec"
)

type task struct {
	wire.Task
	Kind      string     `json:"kind"`
	Status    status     `json:"status"`
	Artifacts []artifact `json:"artifacts,omitzero"`
	History   []message  `json:"history,omitzero"`
}

type statusUpdate struct {
	wire.StatusUpdate
	Kind   string `json:"kind"`
	Status status `json:"status"`
	Final  bool   `json:"final"`
}

type artifactUpdate struct {
	wire.ArtifactUpdate
	Kind     string   `json:"kind"`
	Artifact artifact `json:"artifact"`
}

// EncodeEvent returns a value that encodes as an event of 0.3. Final says that it ends its stream.
func EncodeEvent(e *wire.Event, final bool) any {
	switch {
	case e.Task != nil:
		return task{Task: *e.Task, Kind: "task", Status: oldStatus(e.Task.Status), Artifacts: each(e.Task.Artifacts, oldArtifact), History: each(e.Task.History, oldMessage)}
	case e.StatusUpdate != nil:
		return statusUpdate{StatusUpdate: *e.StatusUpdate, Kind: "status-update", Status: oldStatus(e.StatusUpdate.Status), Final: final}
	case e.ArtifactUpdate != nil:
		return artifactUpdate{ArtifactUpdate: *e.ArtifactUpdate, Kind: "artifact-update", Artifact: oldArtifact(e.ArtifactUpdate.Artifact)}
	}
	return oldMessage(*e.Message)
}

// DecodeEvent reads a result or an event of 0.3.
func DecodeEvent(data []byte) (*wire.Event, error) {
	var tag struct {
		Kind string `json:"kind"`
	}
	if err := codec.Unmarshal(data, &tag); err != nil {
		return nil, err
	}
	switch tag.Kind {
	case "task":
		var old task
		err := codec.Unmarshal(data, &old)
		t := &old.Task
		t.Status, t.Artifacts, t.History = old.Status.current(), each(old.Artifacts, artifact.current), each(old.History, message.current)
		return &wire.Event{Task: t}, err
	case "message":
		var old message
		err := codec.Unmarshal(data, &old)
		return &wire.Event{Message: new(old.current())}, err
	case "status-update":
		var old statusUpdate
		err := codec.Unmarshal(data, &old)
		old.StatusUpdate.Status = old.Status.current()
		return &wire.Event{StatusUpdate: &old.StatusUpdate}, err
	case "artifact-update":
		var old artifactUpdate
		err := codec.Unmarshal(data, &old)
		old.ArtifactUpdate.Artifact = old.Artifact.current()
		return &wire.Event{ArtifactUpdate: &old.ArtifactUpdate}, err
	}
	return nil, fmt.Errorf("%.40q is not a kind of result", tag.Kind)
}

type sendRequest struct {
	Message       *message        `json:"message"`
	Metadata      json.RawMessage `json:"metadata,omitzero"`
	Configuration struct {
		Blocking            *bool       `json:"blocking,omitzero"`
		HistoryLength       *int        `json:"historyLength,omitzero"`
		AcceptedOutputModes []string    `json:"acceptedOutputModes"`
		Push                *pushConfig `json:"pushNotificationConfig,omitzero"`
	} `json:"configuration"`
}

// EncodeSend returns a value that encodes as the parameters of message/send. It leaves out any push configuration.
func EncodeSend(r *wire.SendRequest) any {
	old := sendRequest{Message: new(oldMessage(*r.Message)), Metadata: r.Metadata}
	c := &old.Configuration
	c.Blocking, c.HistoryLength, c.AcceptedOutputModes = new(!r.Configuration.ReturnImmediately), r.Configuration.HistoryLength, r.Configuration.AcceptedOutputModes
	return old
}

// DecodeSend reads the parameters of message/send.
func DecodeSend(data []byte) (*wire.SendRequest, error) {
	var old sendRequest
	err := codec.UnmarshalLoose(data, &old)
	c := &old.Configuration
	r := &wire.SendRequest{Metadata: old.Metadata, Configuration: wire.Configuration{
		ReturnImmediately: c.Blocking != nil && !*c.Blocking, HistoryLength: c.HistoryLength, Push: c.Push.current(""),
	}}
	if len(c.AcceptedOutputModes) > 0 {
		r.Configuration.AcceptedOutputModes = c.AcceptedOutputModes
	}
	if old.Message != nil {
		r.Message = new(old.Message.current())
	}
	return r, err
}

type pushConfig struct {
	ID             string          `json:"id,omitzero"`
	URL            string          `json:"url"`
	Token          string          `json:"token,omitzero"`
	Authentication *authentication `json:"authentication,omitzero"`
}

type authentication struct {
	Schemes     []string `json:"schemes"`
	Credentials string   `json:"credentials,omitzero"`
}

func (p *pushConfig) current(taskID string) *wire.PushConfig {
	if p == nil {
		return nil
	}
	config := &wire.PushConfig{ID: p.ID, TaskID: taskID, URL: p.URL, Token: p.Token}
	if a := p.Authentication; a != nil && len(a.Schemes) > 0 {
		config.Authentication = &wire.Authentication{Scheme: a.Schemes[0], Credentials: a.Credentials}
	}
	return config
}

type taskPushConfig struct {
	TaskID string      `json:"taskId"`
	Config *pushConfig `json:"pushNotificationConfig"`
}

// EncodePush returns a value that encodes as a task's push configuration.
func EncodePush(c *wire.PushConfig) any {
	old := &pushConfig{ID: c.ID, URL: c.URL, Token: c.Token}
	if a := c.Authentication; a != nil {
		old.Authentication = &authentication{Schemes: []string{a.Scheme}, Credentials: a.Credentials}
	}
	return taskPushConfig{TaskID: c.TaskID, Config: old}
}

// DecodePush reads the parameters of tasks/pushNotificationConfig/set.
func DecodePush(data []byte) (*wire.PushConfig, error) {
	old := taskPushConfig{Config: new(pushConfig)}
	err := codec.UnmarshalLoose(data, &old)
	return cmp.Or(old.Config.current(old.TaskID), new(wire.PushConfig)), err
}
