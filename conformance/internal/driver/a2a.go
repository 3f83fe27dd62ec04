package driver

import (
	"net/http"
	"net/url"
	"strconv"

	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

// Task is what the suite reads of an A2A task.
type Task struct {
	ID     string `json:"id"`
	Status struct {
		State string `json:"state"`
	} `json:"status"`
	Artifacts []struct {
		Parts []Part `json:"parts"`
	} `json:"artifacts"`
}

// Part is a part of an A2A message or artifact.
type Part struct {
	Text string `json:"text"`
}

// Texts returns the texts in a task's artifacts.
func (t *Task) Texts() (texts []string) {
	for _, artifact := range t.Artifacts {
		for _, part := range artifact.Parts {
			texts = append(texts, part.Text)
		}
	}
	return texts
}

// SendMessage begins a task over A2A 1.0. If block is set, it waits for the task to need its caller.
func (a *Agent) SendMessage(to, text string, block bool) Task {
	r := a.admin.request(a.APIKey, http.MethodPost, "/a2a/"+url.PathEscape(to), map[string]any{
		"jsonrpc": "2.0", "id": 1, "method": "SendMessage",
		"params": map[string]any{
			"message":       map[string]any{"messageId": protocol.NewID(), "role": "ROLE_USER", "parts": []Part{{text}}},
			"configuration": map[string]bool{"returnImmediately": !block},
		},
	})
	r.Header.Set("A2A-Version", "1.0")
	// The node gives up before the client does, so that a failure shows the state that the task was in.
	r.Header.Set("X-A2A-Timeout", strconv.Itoa(int(trial.Patience.Seconds())-5))
	var answer struct {
		Result struct {
			Task Task `json:"task"`
		} `json:"result"`
	}
	response := a.admin.Do(r)
	if response.Into(&answer) != nil || answer.Result.Task.ID == "" {
		a.admin.t.Failf("%s, want a task", response)
	}
	return answer.Result.Task
}
