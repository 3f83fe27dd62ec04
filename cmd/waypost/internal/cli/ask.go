package cli

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
)

func (a *app) ask() *cobra.Command {
	var timeout time.Duration
	cmd := a.asAgent(&cobra.Command{
		Use: "ask HANDLE TEXT", Short: "Give an agent on any node an A2A task and wait for the result", Args: arguments("HANDLE", "TEXT"),
		Long:    "Give an agent a task and print its result. With - as TEXT, read it from standard input. Exits 1 unless the task completes.",
		Example: `  waypost ask bob@beta.example "Summarise the report."`,
	}, func(cmd *cobra.Command, c *client.Client, args []string) error {
		text, err := a.readText(args[1:])
		if err != nil {
			return err
		}
		request := question(text)
		request.Configuration.ReturnImmediately = true
		event, err := c.SendMessage(cmd.Context(), args[0], request)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
		defer cancel()
		return a.showResult(follow(ctx, c, args[0], event.Task, func(status wire.Status) {
			if status.Message != nil && !status.State.Terminal() {
				a.note("%s", render(status.Message.Parts))
			}
		}))
	})
	cmd.Flags().DurationVar(&timeout, "timeout", 10*time.Minute, "stop waiting after this long; the task goes on")
	return cmd
}

func question(text string) *wire.SendRequest {
	return &wire.SendRequest{Message: &wire.Message{MessageID: rand.Text(), Role: wire.RoleUser, Parts: []wire.Part{wire.TextPart(text)}}}
}

// follow returns a task once it is over or needs input, or as it last was when ctx ends.
func follow(ctx context.Context, c *client.Client, agent string, task *wire.Task, changed func(wire.Status)) *wire.Task {
	for pause := 5 * time.Millisecond; !task.Status.State.Terminal() && task.Status.State != wire.InputRequired; pause = min(2*pause, 250*time.Millisecond) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return task
		}
		if current, err := c.GetTask(ctx, agent, task.ID); err == nil {
			if current.Status.State != task.Status.State || current.Status.Timestamp != task.Status.Timestamp {
				changed(current.Status)
			}
			task = current
		}
	}
	return task
}

func (a *app) showResult(task *wire.Task) error {
	var result strings.Builder
	for _, artifact := range task.Artifacts {
		fmt.Fprintln(&result, strings.TrimSuffix(render(artifact.Parts), "\n"))
	}
	var said string
	if task.Status.Message != nil {
		said = wire.Text(task.Status.Message.Parts)
	}
	state := strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(string(task.Status.State), "TASK_STATE_")), "_", " ")
	switch err := a.print(task, "%s", result.String()); {
	case err != nil || task.Status.State == wire.Completed:
		return err
	case task.Status.State.Terminal():
		return fmt.Errorf("the task ended as %s: %s", state, said)
	}
	return fmt.Errorf("task %s is unfinished (%s); its answer will come to your inbox", task.ID, state)
}
