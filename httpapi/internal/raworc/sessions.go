package raworc

import (
	"encoding/json"
	"net/http"

	"waypost/httpapi/internal/rest"
	"waypost/relay/session"
)

func (r routes) mountSessions(f *rest.Family) {
	const sessions, one = prefix + "/sessions", prefix + "/sessions/{id}"
	rest.Handle(f, rest.Op{Route: "GET" + sessions, Summary: "List sessions, newest first"}, r.sessions)
	rest.Handle(f, rest.Op{Route: "POST" + sessions, Summary: "Begin a session", Closed: true}, func(c *rest.Call, in *struct{ Body newSession }) (*workSession, error) {
		return r.sessionOf(c)(r.Sessions.Create(c, c.By, in.Body.Namespace, in.Body.Start))
	})
	rest.Handle(f, rest.Op{Route: "GET" + one, Summary: "Get a session"}, func(c *rest.Call, in *idPath) (*workSession, error) {
		return r.sessionOf(c)(r.Sessions.Get(c, c.By, in.ID, "get"))
	})
	rest.Handle(f, rest.Op{Route: "PUT" + one, Summary: "Change a session"}, func(c *rest.Call, in *sessionInput[session.Spec]) (*workSession, error) {
		return r.sessionOf(c)(r.Sessions.Change(c, c.By, in.ID, in.Body))
	})
	rest.Handle(f, rest.Op{Route: "PUT" + one + "/state", Summary: "Move a session"}, func(c *rest.Call, in *sessionInput[session.Report]) (*workSession, error) {
		return r.sessionOf(c)(r.Sessions.Move(c, c.By, in.ID, in.Body))
	})
	rest.Handle(f, rest.Op{Route: "POST" + one + "/remix", Summary: "Begin a session that continues one"}, func(c *rest.Call, in *sessionInput[session.Start]) (*workSession, error) {
		return r.sessionOf(c)(r.Sessions.Remix(c, c.By, in.ID, in.Body))
	})
	rest.Handle(f, rest.Op{Route: "DELETE" + one, Summary: "Delete a session, and cancel its tasks", Status: http.StatusNoContent}, func(c *rest.Call, in *idPath) (*rest.None, error) {
		return nil, r.Sessions.Delete(c, c.By, in.ID)
	})
	rest.Handle(f, rest.Op{Route: "POST" + one + "/messages", Summary: "Give a session's agents another prompt"}, func(c *rest.Call, in *sessionInput[prompt]) (*workSession, error) {
		return r.sessionOf(c)(r.Sessions.Say(c, c.By, in.ID, in.Body.Content))
	})
	rest.Handle(f, rest.Op{Route: "GET" + one + "/messages", Summary: "List the latest prompts and answers, oldest first"}, r.transcript)
}

type sessionInput[T any] struct {
	idPath
	Body T
}

type newSession struct {
	Namespace string `json:"namespace,omitzero"`
	session.Start
}

type prompt struct {
	Content string `json:"content" minLength:"1" maxLength:"262144"`
}

type sessionAgent struct {
	ID    string  `json:"id" format:"uuid"`
	Name  string  `json:"name"`
	Model *string `json:"model"`
}

type workSession struct {
	ID          string               `json:"id" format:"uuid"`
	Name        string               `json:"name"`
	Namespace   *string              `json:"namespace"`
	Prompt      string               `json:"starting_prompt"`
	State       session.State        `json:"state" enum:"INIT,READY,IDLE,BUSY,ERROR"`
	Transitions []session.Transition `json:"transitions" doc:"The latest states that it has been in."`
	Timeout     int                  `json:"waiting_timeout_seconds"`
	ContainerID *string              `json:"container_id"`
	VolumeID    *string              `json:"persistent_volume_id"`
	CreatedBy   string               `json:"created_by"`
	ParentID    *string              `json:"parent_session_id"`
	Agents      []sessionAgent       `json:"agents"`
	CreatedAt   string               `json:"created_at" format:"date-time"`
	StartedAt   *string              `json:"started_at" format:"date-time"`
	ActiveAt    *string              `json:"last_activity_at" format:"date-time"`
	EndedAt     *string              `json:"terminated_at" format:"date-time"`
	Reason      *string              `json:"termination_reason"`
	Metadata    json.RawMessage      `json:"metadata"`
}

func (r routes) sessionOf(c *rest.Call) func(*session.Session, error) (*workSession, error) {
	return func(s *session.Session, err error) (*workSession, error) {
		if err != nil {
			return nil, err
		}
		agents, err := r.Sessions.Agents(c, s)
		d := s.Body.V
		return &workSession{
			ID: s.ID, Name: d.Name, Namespace: r.namespaceOf(c, s.OrgID), Prompt: d.Prompt, State: s.State, Transitions: d.Transitions, Timeout: d.Timeout,
			ContainerID: rest.OrNull(d.ContainerID), VolumeID: rest.OrNull(d.VolumeID), CreatedBy: s.CreatedBy, ParentID: rest.OrNull(d.ParentID),
			Agents:    rest.Map(agents, func(a *session.Defined) sessionAgent { return sessionAgent{a.AgentID, a.Name, a.Body.V.Model} }),
			CreatedAt: s.CreatedAt.String(), StartedAt: rest.At(d.StartedAt), ActiveAt: rest.At(d.ActiveAt), EndedAt: rest.At(d.EndedAt),
			Reason: rest.OrNull(d.Reason), Metadata: rest.Object(d.Metadata),
		}, err
	}
}

type sessionQuery struct {
	Org       string        `query:"namespace"`
	CreatedBy string        `query:"created_by"`
	State     session.State `query:"state" enum:"INIT,READY,IDLE,BUSY,ERROR"`
	Limit     int           `query:"limit" default:"100" minimum:"1" maximum:"200"`
	Offset    int           `query:"offset" minimum:"0" maximum:"2000"`
}

func (r routes) sessions(c *rest.Call, in *sessionQuery) (*[]*workSession, error) {
	found, err := r.Sessions.List(c, c.By, session.Query(*in))
	worded := make([]*workSession, len(found))
	for i, s := range found {
		worded[i], err = r.sessionOf(c)(s, err)
	}
	return &worded, err
}

func (r routes) transcript(c *rest.Call, in *idPath) (*[]session.Line, error) {
	s, err := r.Sessions.Get(c, c.By, in.ID, "get")
	if err != nil {
		return nil, err
	}
	lines, err := r.Sessions.Transcript(c, s)
	return &lines, err
}
