package caller

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"waypost/a2a/wire"
	"waypost/a2a/wire/wire03"
	"waypost/internal/codec"
)

// result has the fields of every envelope, wrapper and event of both versions. Servers
// mix them freely, so what has come is told from the fields that it has.
type result struct {
	JSONRPC codec.Scalar    `json:"jsonrpc"`
	Result  *result         `json:"result"`
	Error   json.RawMessage `json:"error"`

	Task           *result `json:"task"`
	Message        *result `json:"message"`
	StatusUpdate   *result `json:"statusUpdate"`
	ArtifactUpdate *result `json:"artifactUpdate"`

	message
	Kind      string       `json:"kind"`
	ID        codec.Scalar `json:"id"`
	Status    *status      `json:"status"`
	Artifacts []artifact   `json:"artifacts"`
	History   []message    `json:"history"`
	Final     *bool        `json:"final"`
	Artifact  *artifact    `json:"artifact"`
	Append    bool         `json:"append"`
	LastChunk bool         `json:"lastChunk"`
}

type message struct {
	MessageID        codec.Scalar    `json:"messageId"`
	ContextID        codec.Scalar    `json:"contextId"`
	TaskID           codec.Scalar    `json:"taskId"`
	Role             wire.Role       `json:"role"`
	Parts            []wire03.Part   `json:"parts"`
	Metadata         json.RawMessage `json:"metadata"`
	Extensions       []string        `json:"extensions"`
	ReferenceTaskIDs []string        `json:"referenceTaskIds"`
}

type status struct {
	State     wire.State   `json:"state"`
	Message   *message     `json:"message"`
	Timestamp codec.Scalar `json:"timestamp"`
}

type artifact struct {
	wire.Artifact
	ArtifactID codec.Scalar  `json:"artifactId"`
	Parts      []wire03.Part `json:"parts"`
}

// The kinds of event, as 0.3 tags them.
const (
	kindTask     = "task"
	kindMessage  = "message"
	kindStatus   = "status-update"
	kindArtifact = "artifact-update"
)

// unwrap returns the event in a result, and its kind.
func (v *result) unwrap() (*result, string, error) {
	if v.Status != nil || v.Artifact != nil || v.Parts != nil {
		return v, v.kind(), nil
	}
	found, kind := v, v.kind()
	for i, inner := range [...]*result{v.Task, v.Message, v.StatusUpdate, v.ArtifactUpdate} {
		if inner != nil && found != v {
			return nil, "", errors.New("it holds more than one event")
		} else if inner != nil {
			found, kind = inner, [...]string{kindTask, kindMessage, kindStatus, kindArtifact}[i]
		}
	}
	return found, kind, nil
}

func (v *result) kind() string {
	switch {
	case v.Kind == kindTask, v.Kind == kindMessage, v.Kind == kindStatus, v.Kind == kindArtifact:
		return v.Kind
	case v.Artifact != nil:
		return kindArtifact
	case v.Artifacts != nil, v.History != nil, v.Status != nil && v.TaskID == "" && v.Final == nil:
		return kindTask
	case v.Status != nil:
		return kindStatus
	case v.Parts != nil:
		return kindMessage
	}
	return ""
}

// event returns a result as 1.0 has it, checked and with the ids that it left out.
func (r *reader) event(v *result) (*wire.Event, error) {
	v, kind, err := v.unwrap()
	switch {
	case err != nil:
		return nil, err
	case kind == "":
		return nil, errors.New("it is neither a task, a message nor an update")
	case v.strays(kind):
		return nil, fmt.Errorf("it has content that a %s cannot have", kind)
	case kind == kindMessage:
		said := v.current()
		if len(said.Parts) == 0 {
			said.Parts = []wire.Part{wire.TextPart("")}
		}
		return &wire.Event{Message: &said}, checkParts(said.Parts)
	}
	status, err := v.Status.current()
	if err != nil {
		return nil, err
	}
	id := cmp.Or(string(v.TaskID), string(v.ID), r.taskID)
	if kind == kindTask {
		id = cmp.Or(string(v.ID), id)
	}
	if id == "" && !status.State.Terminal() {
		return nil, errors.New("its task has no id")
	} else if id == "" {
		id = codec.NewID() // nothing more will be asked about it
	}
	r.taskID = id
	contextID, metadata := string(v.ContextID), codec.NilIfNull(v.Metadata)
	switch {
	case kind == kindArtifact:
		piece, err := r.piece(v.Artifact, v.Append)
		return &wire.Event{ArtifactUpdate: &wire.ArtifactUpdate{
			TaskID: id, ContextID: contextID, Artifact: piece, Append: v.Append, LastChunk: v.LastChunk, Metadata: metadata,
		}}, err
	case kind == kindStatus && !r.wantsTask:
		return &wire.Event{StatusUpdate: &wire.StatusUpdate{TaskID: id, ContextID: contextID, Status: status, Metadata: metadata}}, nil
	}
	task := &wire.Task{ID: id, ContextID: contextID, Status: status, Metadata: metadata}
	for _, said := range v.History {
		task.History = append(task.History, said.current())
	}
	task.Artifacts, err = r.snapshot(v.Artifacts)
	return &wire.Event{Task: task}, err
}

// strays reports whether reading v as this kind would lose some of what the agent made.
func (v *result) strays(kind string) bool {
	return (len(v.Parts) > 0 && kind != kindMessage) || (len(v.Artifacts) > 0 && kind != kindTask) || (v.Artifact != nil && kind != kindArtifact) ||
		(!v.speaks() && (v.Task.speaks() || v.Message.speaks() || v.StatusUpdate.speaks() || v.ArtifactUpdate.speaks()))
}

// speaks reports whether v itself holds something of the agent's.
func (v *result) speaks() bool {
	return v != nil && ((len(v.Parts) > 0 && v.Role != wire.RoleUser) || len(v.Artifacts) > 0 || v.Artifact != nil || (v.Status != nil && v.Status.Message != nil))
}

// label is what tells one of a task's artifacts from the others.
type label struct{ id, name string }

// idAt names an artifact that has no id by its place, which is the same in a stream and in a snapshot.
func idAt(index int) string { return "artifact-" + strconv.Itoa(index+1) }

func (r *reader) snapshot(given []artifact) (artifacts []wire.Artifact, err error) {
	if r.partial = false; len(given) > 0 {
		r.artifacts = nil
	}
	for i, one := range given {
		a := one.current()
		if err := checkParts(a.Parts); err != nil {
			return nil, err
		}
		a.ArtifactID = cmp.Or(a.ArtifactID, idAt(i))
		artifacts, r.artifacts = append(artifacts, a), append(r.artifacts, label{a.ArtifactID, a.Name})
	}
	return artifacts, nil
}

// Beyond this many artifacts a stream's are not remembered, and each piece must have its id.
const maxLabels = 100

func (r *reader) piece(given *artifact, appends bool) (wire.Artifact, error) {
	if given == nil {
		return wire.Artifact{}, errors.New("its update has no artifact")
	}
	a := given.current()
	if a.ArtifactID == "" {
		candidates := slices.DeleteFunc(slices.Clone(r.artifacts), func(l label) bool { return a.Name != "" && l.name != a.Name })
		switch {
		case r.partial, len(candidates) > 1, len(candidates) == 1 && !appends: // it might replace one, or be another
			return a, errors.New("an artifact has no id, and more than one could be meant")
		case len(candidates) == 1:
			a.ArtifactID = candidates[0].id
		default:
			a.ArtifactID = idAt(len(r.artifacts))
		}
	}
	if r.partial = r.partial || len(r.artifacts) >= maxLabels; !r.partial && !slices.ContainsFunc(r.artifacts, func(l label) bool { return l.id == a.ArtifactID }) {
		r.artifacts = append(r.artifacts, label{a.ArtifactID, a.Name})
	}
	return a, checkParts(a.Parts)
}

func (a *artifact) current() wire.Artifact {
	current := a.Artifact
	current.ArtifactID, current.Parts, current.Metadata = string(a.ArtifactID), currentParts(a.Parts), codec.NilIfNull(a.Metadata)
	return current
}

func (m *message) current() wire.Message {
	role := wire.RoleAgent
	if m.Role == wire.RoleUser {
		role = wire.RoleUser
	}
	return wire.Message{
		MessageID: string(m.MessageID), ContextID: string(m.ContextID), TaskID: string(m.TaskID), Role: role, Parts: currentParts(m.Parts),
		Metadata: codec.NilIfNull(m.Metadata), Extensions: m.Extensions, ReferenceTaskIDs: m.ReferenceTaskIDs,
	}
}

func (s *status) current() (wire.Status, error) {
	if s == nil {
		return wire.Status{State: wire.Working}, nil
	}
	current := wire.Status{State: s.State, Timestamp: string(s.Timestamp)}
	if !s.State.Valid() {
		if name := s.State.Name(); name != "" && name != "unspecified" && name != "unknown" {
			return current, fmt.Errorf("%.40q is not a state", s.State)
		}
		current.State = wire.Working
	}
	if s.Message == nil {
		return current, nil
	}
	current.Message = new(s.Message.current())
	return current, checkParts(current.Message.Parts)
}

func currentParts(given []wire03.Part) []wire.Part {
	parts := slices.Grow([]wire.Part(nil), len(given))
	for _, part := range given {
		parts = append(parts, part.Current())
	}
	return parts
}

// checkParts lets an empty list pass: some agents close an artifact with one.
func checkParts(parts []wire.Part) error {
	if field, problem := wire.CheckParts(parts); problem != "" && len(parts) > 0 {
		return errors.New(field + " " + problem)
	}
	return nil
}
