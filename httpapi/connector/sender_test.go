package connector

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
)

// answer is an item of a batch, as a node reads it.
type answer struct {
	Request  string `json:"message_id"`
	Key      string `json:"idempotency_key"`
	After    string
	Status   string
	Payload  []wire.Part
	Artifact *client.Artifact
	A2A      wire.Extras
}

// outcome is what a caller makes of a task's answers.
type outcome struct {
	Said   []string // every part, with whether it begins an event and whether it replaces its artifact
	Status string
	Ended  map[string]bool
	Meta   string
}

func (o *outcome) take(a answer) {
	for i, part := range a.Payload {
		var place string
		if a.Artifact != nil {
			place = fmt.Sprint(a.Artifact.ID, " ", i > 0 || a.Artifact.Append, i == 0 || a.A2A.Joined)
			o.Ended[a.Artifact.ID] = a.Artifact.Last
		}
		o.Said = append(o.Said, place+" "+wire.Text([]wire.Part{part})+string(a.A2A.EventMetadata))
	}
	if a.Status != "" {
		o.Status = a.Status
	}
	if a.A2A.TaskMetadata != nil {
		o.Meta = string(a.A2A.TaskMetadata)
	}
}

// fakeNode stores batches of answers by a node's rules, after a delay, and loses some calls and some of its answers.
type fakeNode struct {
	t      *testing.T
	mu     sync.Mutex
	random *rand.Rand
	losses float64
	stored map[string]answer
	tasks  map[string]*outcome
	calls  int
	refuse string // a code, for every item
}

func (n *fakeNode) RoundTrip(r *http.Request) (*http.Response, error) {
	var batch struct{ Items []answer }
	if err := json.NewDecoder(r.Body).Decode(&batch); err != nil {
		return nil, err
	}
	time.Sleep(10 * time.Millisecond)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.calls++; n.random.Float64() < n.losses {
		return nil, errors.New("the call was lost")
	}
	var items []map[string]any
	for _, a := range batch.Items {
		items = append(items, n.store(a))
	}
	if n.random.Float64() < n.losses {
		return nil, errors.New("the answer was lost")
	}
	out := httptest.NewRecorder()
	err := json.NewEncoder(out).Encode(map[string]any{"items": items})
	return out.Result(), err
}

func (n *fakeNode) store(a answer) map[string]any {
	earlier, repeated := n.stored[a.Key]
	switch _, follows := n.stored[a.After]; {
	case n.refuse != "":
		return map[string]any{"status": http.StatusConflict, "code": n.refuse}
	case repeated && !reflect.DeepEqual(earlier, a):
		n.t.Errorf("%+v was sent again as %+v", earlier, a)
	case repeated:
	case a.After != "" && !follows:
		n.t.Errorf("%+v follows a hole", a)
	default:
		n.stored[a.Key] = a
		n.tasks[a.Request].take(a)
	}
	return map[string]any{"status": http.StatusNoContent}
}

// jobsOn returns jobs that answer to a fake node.
func jobsOn(t *testing.T, n *fakeNode, count int) (jobs []*Job) {
	node := client.New("http://node.localhost", "key")
	node.HTTP = &http.Client{Transport: n}
	c := &connector{node: node, log: slog.New(slog.DiscardHandler), last: map[string]*Job{}}
	c.sender = &sender{ctx: t.Context(), node: node, log: c.log}
	n.t, n.stored, n.tasks = t, map[string]answer{}, map[string]*outcome{}
	for i := range count {
		id := strconv.Itoa(i)
		job := &Job{Request: &client.Message{ID: id, ConversationID: id, Encryption: "none"}, connector: c}
		job.ctx, job.stop = context.WithCancelCause(t.Context())
		job.lease.Store(&client.Lease{Claim: "claim"})
		job.answers, c.last[id], n.tasks[id] = c.sender.open(job), job, &outcome{Ended: map[string]bool{}}
		jobs = append(jobs, job)
	}
	return jobs
}

func randomAnswer(random *rand.Rand, number int) answer {
	a := answer{Payload: []wire.Part{wire.TextPart(strconv.Itoa(number))}}
	switch random.IntN(8) {
	case 0:
		a.Status, a.Payload = "open", nil
	case 1:
		a.Status = "open"
	default:
		a.Artifact = &client.Artifact{ID: strconv.Itoa(random.IntN(8) / 7), Append: random.IntN(8) > 0, Last: random.IntN(8) == 0}
	}
	switch metadata := fmt.Appendf(nil, `{"n":%d}`, number); random.IntN(16) {
	case 0:
		a.A2A.EventMetadata = metadata
	case 1:
		a.A2A.TaskMetadata = metadata
	case 2:
		a.Payload = append(a.Payload, a.Payload...)
	}
	return a
}

func (a answer) draft() client.Draft {
	d := client.Draft{Type: typeStatus, Status: a.Status, Artifact: a.Artifact, A2A: &a.A2A}
	if a.Payload != nil {
		d.Payload = a.Payload
	}
	if a.Artifact != nil {
		d.Type = typeResult
	}
	return d
}

func TestWhateverIsMergedOrLostACallerGetsTheSameParts(t *testing.T) {
	for seed := range uint64(40) {
		synctest.Test(t, func(t *testing.T) {
			node := &fakeNode{random: rand.New(rand.NewPCG(seed, 0)), losses: 0.15}
			var working sync.WaitGroup
			for i, job := range jobsOn(t, node, 6) {
				working.Go(func() {
					random, want := rand.New(rand.NewPCG(seed, uint64(i+1))), &outcome{Ended: map[string]bool{}}
					for number := range random.IntN(60) {
						a := randomAnswer(random, number)
						want.take(a)
						time.Sleep(time.Duration(random.IntN(4)*random.IntN(4)) * time.Millisecond)
						if err := job.post(t.Context(), a.draft()); err != nil {
							t.Error(err)
						}
					}
					want.Status = "completed"
					err := job.Finish(t.Context(), answer{Status: "completed"}.draft())
					node.mu.Lock()
					defer node.mu.Unlock()
					if got := node.tasks[job.Request.ID]; err != nil || !reflect.DeepEqual(got, want) {
						t.Errorf("seed %d: got %+v, %v; want %+v", seed, got, err, want)
					}
				})
			}
			working.Wait()
		})
	}
}

func TestALonePieceLeavesAtOnceAndThoseBehindItTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := &fakeNode{random: rand.New(rand.NewPCG(0, 0))}
		job, began := jobsOn(t, node, 1)[0], time.Now()
		piece := answer{Payload: []wire.Part{wire.TextPart("x")}, Artifact: &client.Artifact{ID: "a", Append: true}}.draft()
		errs := []error{job.post(t.Context(), piece)}
		synctest.Wait()
		for range 199 {
			errs = append(errs, job.post(t.Context(), piece))
		}
		err := errors.Join(append(errs, job.Finish(t.Context(), answer{Status: "completed"}.draft()))...)
		if took := time.Since(began); err != nil || node.calls != 2 || len(node.stored) != 2 || len(node.tasks["0"].Said) != 200 || took != 20*time.Millisecond {
			t.Errorf("%d answers in %d calls of 10 ms took %s: %v", len(node.stored), node.calls, took, err)
		}
	})
}

func TestOnlyPiecesThatHavePiledUpAreHeldBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := &fakeNode{random: rand.New(rand.NewPCG(0, 0))}
		job := jobsOn(t, node, 1)[0]
		say := func(pieces int, appends bool) {
			for range pieces {
				if err := job.post(t.Context(), answer{Payload: []wire.Part{wire.TextPart("x")}, Artifact: &client.Artifact{ID: "a", Append: appends}}.draft()); err != nil {
					t.Fatal(err)
				}
				synctest.Wait()
			}
		}
		storedAfter := func(wait time.Duration, want int) {
			t.Helper()
			time.Sleep(wait)
			synctest.Wait()
			node.mu.Lock()
			defer node.mu.Unlock()
			if len(node.tasks["0"].Said) != want {
				t.Errorf("the node has %d pieces, want %d", len(node.tasks["0"].Said), want)
			}
		}
		if err := job.post(t.Context(), answer{Status: "open"}.draft()); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		say(1, false)
		say(1, true)
		storedAfter(10*time.Millisecond, 1) // the first piece did not wait behind the status
		say(2, true)
		storedAfter(10*time.Millisecond, 2) // nor did one alone behind it
		storedAfter(10*time.Millisecond, 2)
		storedAfter(lingerTime, 4)
	})
}

func TestARefusalStopsAJobOnlyIfItCanSayNoMore(t *testing.T) {
	for code, want := range map[string]error{"task_reassigned": errReplaced, "answer_missing": errReplaced, "conversation_finished": ErrCanceled, "invalid": nil} {
		synctest.Test(t, func(t *testing.T) {
			job := jobsOn(t, &fakeNode{random: rand.New(rand.NewPCG(0, 0)), refuse: code}, 1)[0]
			err := job.Update(t.Context(), answer{Status: "open"}.draft())
			if cause := context.Cause(job.ctx); err == nil || !errors.Is(cause, want) {
				t.Errorf("%s: got %v, and the job is stopped by %v", code, err, cause)
			}
		})
	}
}

func TestAnAgentIsHeldUpWhileTooMuchWaitsForTheNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		job := jobsOn(t, &fakeNode{random: rand.New(rand.NewPCG(0, 0)), losses: 1}, 1)[0]
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		large, taken := client.Draft{Payload: slices.Repeat([]int{1}, 1<<19)}, 0
		for job.post(ctx, large) == nil {
			taken++
		}
		job.answers.abandon()
		time.Sleep(time.Minute)
		if taken != queueBytes>>20 {
			t.Errorf("%d answers of 1 MiB were taken", taken)
		}
	})
}
