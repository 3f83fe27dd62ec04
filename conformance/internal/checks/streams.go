package checks

import (
	"encoding/json"
	"fmt"
	"strings"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func streamChecks() []Check {
	return []Check{
		nearAndFar("A2A-6", "a stream shows each status and piece of an artifact as it comes", streamsEvents),
		nearby("A2A-6", "a stream ends when its task needs input", streamsUntilInput),
		nearAndFar("A2A-6", "each subscriber gets the task as it stands, and then the same events", servesSubscribers),
	}
}

// A beat is one of Bob's answers, and the event that it causes, as describe words it.
type beat struct {
	answer driver.Draft
	event  string
}

// story is a task from its first answer to its last.
func story() []beat {
	finish := progress("done")
	finish.Status = completed
	return []beat{
		{progress("thinking"), "TASK_STATE_WORKING thinking"},
		{piece("one "), `report "one "`},
		{piece("two ", "append"), `report "two " appended`},
		{piece("three", "append", "lastChunk"), `report "three" appended last`},
		{finish, "TASK_STATE_COMPLETED done"},
	}
}

// describe requires an event to be one update of a task, and puts it in a line.
func describe(t *trial.T, data []byte, task protocol.Task) (line string) {
	var event protocol.Event
	t.Must(protocol.Decode(data, &event))
	if (event.Status == nil) == (event.Artifact == nil) {
		t.Failf("the event is %.300s, want either a statusUpdate or an artifactUpdate", data)
	}
	update := event.Status
	if update != nil {
		line = strings.TrimSpace(update.Status.State + " " + update.Status.Message.Parts.Text())
	} else {
		update = event.Artifact
		line = fmt.Sprintf("%s %q", update.Artifact.ID, update.Artifact.Parts.Text())
	}
	if update.Append {
		line += " appended"
	}
	if update.Last {
		line += " last"
	}
	trial.Equal(t, "the event's task and context", []string{update.TaskID, update.ContextID}, []string{task.ID, task.ContextID})
	return line
}

func (c *call) next(stream *driver.Stream) json.RawMessage {
	event := stream.Next()
	if event == nil {
		c.Failf("the stream has ended early")
	}
	return event
}

// opening returns the task with which a stream must begin.
func (c *call) opening(stream *driver.Stream) protocol.Task {
	var event protocol.Event
	data := c.next(stream)
	if c.Must(protocol.Decode(data, &event)); event.Task == nil {
		c.Failf("the stream begins with %.300s, want the task", data)
	}
	return *event.Task
}

func (c *call) ends(stream *driver.Stream) {
	if event := stream.Next(); event != nil {
		c.Failf("the stream goes on with %.300s, want its end", event)
	}
}

// play has Bob give each answer only once every stream has shown the one before, and then requires the streams to end.
func (c *call) play(task protocol.Task, request driver.Message, beats []beat, streams ...*driver.Stream) {
	for _, b := range beats {
		c.bob.ReplyDraft(request, b.answer)
		for _, stream := range streams {
			trial.Equal(c.T, "the next event", describe(c.T, c.next(stream), task), b.event)
		}
	}
	for _, stream := range streams {
		c.ends(stream)
	}
}

// follow plays beats to the stream of a send with a text, and returns the task's id.
func (c *call) follow(stream *driver.Stream, text string, beats ...beat) string {
	task := c.opening(stream)
	taskIs(c.T, task, submitted)
	c.play(task, c.request(text), beats, stream)
	return task.ID
}

func streamsEvents(c *call) {
	id := c.follow(c.client.Stream("SendStreamingMessage", driver.Blocking(protocol.Ask("write"))), "write", story()...)
	taskIs(c.T, c.client.Task(id), completed, "one two three")
}

func streamsUntilInput(c *call) {
	id := c.follow(c.client.Stream("SendStreamingMessage", driver.Blocking(protocol.Ask("write"))), "write",
		beat{progress("thinking"), "TASK_STATE_WORKING thinking"},
		beat{piece("a draft"), `report "a draft"`},
		beat{piece("another"), `report "another"`},
		beat{question("will it do?"), "TASK_STATE_INPUT_REQUIRED will it do?"},
	)
	c.Step("a piece that is not appended replaces the one before")
	taskIs(c.T, c.client.Task(id), inputRequired, "another")
}

func servesSubscribers(c *call) {
	task, request := c.begin("write")
	const missed = 2
	for _, b := range story()[:missed] {
		c.bob.ReplyDraft(request, b.answer)
	}
	c.Await("the task has its first piece", func() bool { return len(c.client.Task(task.ID).Artifacts) > 0 })
	name := object{"id": task.ID}
	streams := []*driver.Stream{c.client.Stream("SubscribeToTask", name), c.client.Stream("SubscribeToTask", name)}
	for _, stream := range streams {
		taskIs(c.T, c.opening(stream), open, "one ")
	}
	c.play(task, request, story()[missed:], streams...)
	errs(c.T, c.client, protocol.UnsupportedOperation, "SubscribeToTask", name)
}
