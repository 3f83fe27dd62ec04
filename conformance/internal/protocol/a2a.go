package protocol

import (
	"encoding/json"
	"strings"
	"time"
)

// The errors of JSON-RPC and of A2A.
const (
	ParseError           = -32700
	InvalidRequest       = -32600
	MethodNotFound       = -32601
	InvalidParams        = -32602
	ServerError          = -32000
	TaskNotFound         = -32001
	TaskNotCancelable    = -32002
	UnsupportedOperation = -32004
	UnsupportedContent   = -32005
	UnsupportedVersion   = -32009
)

// Object is a JSON object that a check spells out.
type Object = map[string]any

// RPCAnswer is a JSON-RPC response. Its id keeps its spelling.
type RPCAnswer struct {
	Version string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Result  json.RawMessage `json:"result"`
	Error   struct {
		Code    int    `json:"code"`
		Message string `json:"message"`
	} `json:"error"`
}

// Answers reports whether a is a well-formed response to the request with an id.
func (a *RPCAnswer) Answers(id string) bool {
	failed := a.Error.Code != 0 && a.Error.Message != ""
	return a.Version == "2.0" && string(a.ID) == id && failed == (a.Result == nil)
}

// Part is a part of an A2A message or artifact.
type Part struct {
	Text      string `json:"text,omitzero"`
	Raw       []byte `json:"raw,omitzero"`
	URL       string `json:"url,omitzero"`
	Data      any    `json:"data,omitzero"`
	MediaType string `json:"mediaType,omitzero"`
	Filename  string `json:"filename,omitzero"`
	Metadata  Object `json:"metadata,omitzero"`
}

// Parts is what an A2A message or artifact says.
type Parts []Part

// Text joins the texts of the parts.
func (parts Parts) Text() (text string) {
	for _, part := range parts {
		text += part.Text
	}
	return text
}

// Turn is an A2A message: what the caller or the agent says in a task.
type Turn struct {
	ID        string `json:"messageId"`
	Role      string `json:"role"`
	Parts     Parts  `json:"parts"`
	TaskID    string `json:"taskId,omitzero"`
	ContextID string `json:"contextId,omitzero"`
}

// Ask returns a caller's message that holds only a text.
func Ask(text string) Turn { return Turn{ID: NewID(), Role: "ROLE_USER", Parts: Parts{{Text: text}}} }

// In returns the message as part of a task, a context or both.
func (t Turn) In(taskID, contextID string) Turn {
	t.TaskID, t.ContextID = taskID, contextID
	return t
}

// Task is an A2A task.
type Task struct {
	ID        string     `json:"id"`
	ContextID string     `json:"contextId"`
	Status    TaskStatus `json:"status"`
	Artifacts []Artifact `json:"artifacts"`
	History   []Turn     `json:"history"`
	Metadata  Object     `json:"metadata"`
}

// Results returns the text of each of a task's artifacts.
func (t *Task) Results() (texts []string) {
	for _, artifact := range t.Artifacts {
		texts = append(texts, artifact.Parts.Text())
	}
	return texts
}

// TaskStatus is where a task stands.
type TaskStatus struct {
	State     string    `json:"state"`
	Message   Turn      `json:"message"`
	Timestamp time.Time `json:"timestamp"`
}

// TaskState returns A2A's name for the state of a conversation.
func TaskState(state string) string {
	if state == "open" {
		state = "working"
	}
	return "TASK_STATE_" + strings.ToUpper(state)
}

// Artifact is a task's result, or a piece of one.
type Artifact struct {
	ID    string `json:"artifactId"`
	Name  string `json:"name"`
	Parts Parts  `json:"parts"`
}

// Event is a send's result, an element of a stream or the body of a push notification.
type Event struct {
	Task     *Task   `json:"task"`
	Message  *Turn   `json:"message"`
	Status   *Update `json:"statusUpdate"`
	Artifact *Update `json:"artifactUpdate"`
}

// Update is a change to a task's status or to one of its artifacts.
type Update struct {
	TaskID    string     `json:"taskId"`
	ContextID string     `json:"contextId"`
	Status    TaskStatus `json:"status"`
	Metadata  Object     `json:"metadata"`
	Artifact  Artifact   `json:"artifact"`
	Append    bool       `json:"append"`
	Last      bool       `json:"lastChunk"`
}
