package session

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/uptrace/bun"

	"waypost/internal/fault"
	"waypost/internal/store"
)

// State is where a session stands.
type State string

// The states.
const (
	Init  State = "INIT"
	Ready State = "READY"
	Idle  State = "IDLE"
	Busy  State = "BUSY"
	Error State = "ERROR"
)

var transitions = map[State][]State{Init: {Ready, Error}, Ready: {Idle, Busy, Error}, Idle: {Ready, Error}, Busy: {Ready, Error}, Error: {Init, Ready}}

const keptTransitions = 50

// Transition is a session's entering a state.
type Transition struct {
	State State  `json:"state" enum:"INIT,READY,IDLE,BUSY,ERROR"`
	At    string `json:"at" format:"date-time"`
}

// Session is a conversation between whoever made it and some agents.
type Session struct {
	bun.BaseModel `bun:"table:sessions"`

	ID        string
	OrgID     string
	OwnerID   string
	CreatedBy string
	State     State
	IdleAt    store.Time // when it becomes idle, if it is ready and nothing happens
	CreatedAt store.Time
	DeletedAt store.Time
	Body      store.JSON[Details]
}

// Details is what a session is not found by.
type Details struct {
	Name     string          `json:"name"`
	Prompt   string          `json:"starting_prompt"`
	AgentIDs []string        `json:"agent_ids"`
	Timeout  int             `json:"waiting_timeout_seconds"`
	Metadata json.RawMessage `json:"metadata,omitzero"`
	ParentID string          `json:"parent_id,omitzero"`
	// Inherited is the end of its parent's transcript, as that was when it was remixed.
	Inherited []Line `json:"inherited,omitempty"`

	ContainerID string       `json:"container_id,omitzero"`
	VolumeID    string       `json:"volume_id,omitzero"`
	Reason      string       `json:"reason,omitzero"` // for its error
	StartedAt   store.Time   `json:"started_at,omitzero"`
	ActiveAt    store.Time   `json:"active_at,omitzero"`
	EndedAt     store.Time   `json:"ended_at,omitzero"`
	Transitions []Transition `json:"transitions"`
	Prompts     int          `json:"prompts"`
}

func (s *Session) enter(state State, at store.Time) {
	d := &s.Body.V
	d.Transitions = append(d.Transitions[max(len(d.Transitions)-keptTransitions+1, 0):], Transition{state, at.String()})
	if s.State, d.EndedAt = state, 0; state == Error {
		d.EndedAt = at
	} else {
		d.Reason = ""
	}
	if state == Ready && d.StartedAt == 0 {
		d.StartedAt = at
	}
}

// move takes one step of the state machine.
func (s *Session) move(to State, at store.Time) error {
	if !slices.Contains(transitions[s.State], to) {
		return fault.Invalid.New("invalid_transition", "a session cannot go from %s to %.20s", s.State, to)
	}
	s.enter(to, at)
	return nil
}

// reach takes the steps that lead to Ready, Busy or Error. Ready is next to every other state.
func (s *Session) reach(to State, at store.Time) {
	if s.State != to && s.move(to, at) != nil {
		s.enter(Ready, at)
		s.enter(to, at)
	}
}

// rest makes a session idle that has waited long enough. That needs no sweep: it follows from the clock whenever one is read.
func (s *Session) rest() *Session {
	if s != nil && s.State == Ready && s.IdleAt <= store.Now() {
		s.enter(Idle, s.IdleAt)
	}
	return s
}

const currentState = `CASE WHEN state = 'READY' AND idle_at <= $1 THEN 'IDLE' ELSE state END`

func (s *Session) store(tx *store.Tx) error {
	s.IdleAt = s.Body.V.ActiveAt.Add(time.Duration(s.Body.V.Timeout) * time.Second)
	return store.InsertOr(tx, s, `ON CONFLICT (id) DO UPDATE SET state = excluded.state, idle_at = excluded.idle_at, deleted_at = excluded.deleted_at, body = excluded.body`)
}
