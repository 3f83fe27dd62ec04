package crash_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

// writer is an agent on a node of its own.
type writer struct {
	*testbed.Node
	agent testbed.Agent
}

func (w writer) mesh(method, path string, body, out any) error {
	return call(w.Node, w.agent, method, "/mesh"+path, "", body, out)
}

// insist repeats a call until the home has decided on it, and reports whether it has agreed.
func (w writer) insist(t *testing.T, method, path string, body any) bool {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if err := w.mesh(method, path, body, new(any)); err == nil || statusOf(err) == 409 {
			return err == nil
		}
	}
	t.Errorf("%s %s was never decided", method, path)
	return false
}

type task struct {
	ID       string `json:"id"`
	Claimant string `json:"assignee_handle"`
}

// view returns what a node's copies hold.
func (w writer) view(address string) (keys json.RawMessage, tasks []task) {
	var store struct{ Keys json.RawMessage }
	var list struct{ Tasks []task }
	_ = w.mesh("GET", "/stores/"+address+"/keys", nil, &store) // an empty view then differs
	_ = w.mesh("GET", "/task-lists/"+address+"/tasks", nil, &list)
	return store.Keys, list.Tasks
}

func TestThreeNodesAgreeOnAStoreAndAListAfterAPartitionAndARestart(t *testing.T) {
	t.Parallel()
	const rounds = 30
	var writers []writer
	for _, name := range []string{"alpha", "beta", "gamma"} {
		node := testbed.Start(t, testbed.Options{Name: name, Linked: true})
		writers = append(writers, writer{node, node.AddAgent(name)})
	}
	home, address := writers[0], "work@"+writers[0].Domain
	for i, w := range writers {
		if i > 0 {
			home.Admin("peers", "allow", w.Domain)
		}
		w.insist(t, "POST", "/stores", map[string]string{"name": "n", "topic": address})
		w.insist(t, "POST", "/task-lists", map[string]string{"name": "n", "topic": address})
	}
	for range rounds {
		home.insist(t, "POST", "/task-lists/"+address+"/tasks", map[string]string{"title": "Count the geese"})
	}
	_, tasks := home.view(address)

	var mu sync.Mutex
	winners := map[string][]string{}
	write := func(from, to int) (wait func()) {
		var writing sync.WaitGroup
		for _, w := range writers {
			writing.Go(func() {
				for n := from; n < to; n++ {
					w.insist(t, "PUT", fmt.Sprint("/stores/", address, "/", w.agent.ID, n), map[string]any{"value": []byte{byte(n)}})
					w.insist(t, "PUT", fmt.Sprint("/stores/", address, "/contested", n), map[string]any{"value": []byte(w.Domain)})
					if w.insist(t, "PATCH", "/task-lists/"+address+"/tasks/"+tasks[n].ID, map[string]string{"action": "claim"}) {
						mu.Lock()
						winners[tasks[n].ID] = append(winners[tasks[n].ID], w.agent.Handle)
						mu.Unlock()
					}
				}
			})
		}
		return writing.Wait
	}
	write(0, 10)()

	t.Log("the home cannot be reached: the others read, and are told why they cannot write")
	home.Link.Set(testbed.Condition{Cut: true})
	if _, copied := writers[1].view(address); len(copied) != rounds {
		t.Errorf("the copy has %d tasks", len(copied))
	}
	if err := writers[1].mesh("PUT", "/stores/"+address+"/k", map[string]string{"value": ""}, new(any)); statusOf(err) != 503 {
		t.Errorf("a write gave %v", err)
	}
	wait := write(10, 20)
	home.Link.Set(testbed.Condition{Mute: true}) // what it decides is not heard
	time.Sleep(300 * time.Millisecond)
	writers[2].Link.Set(testbed.Condition{Cut: true})
	home.Link.Set(testbed.Condition{})
	time.Sleep(300 * time.Millisecond)
	writers[2].Link.Set(testbed.Condition{})
	wait()

	wait = write(20, rounds)
	for _, w := range writers[:2] {
		time.Sleep(50 * time.Millisecond)
		w.Kill()
		w.Restart()
	}
	wait()

	keys, tasks := home.view(address)
	for _, w := range writers[1:] {
		testenv.Eventually(t, w.Domain+" holds what the home does", func() bool {
			ownKeys, ownTasks := w.view(address)
			return slices.Equal(ownKeys, keys) && slices.Equal(ownTasks, tasks)
		})
	}
	var entries []any
	if _ = json.Unmarshal(keys, &entries); len(entries) != rounds*(len(writers)+1) {
		t.Errorf("the store has %d keys", len(entries))
	}
	claimants := map[string][]string{}
	for _, task := range tasks {
		claimants[task.ID] = []string{task.Claimant}
	}
	if !maps.EqualFunc(claimants, winners, slices.Equal) {
		t.Errorf("these were told that they had won:\n%v\nand the list has:\n%v", winners, claimants)
	}
}
