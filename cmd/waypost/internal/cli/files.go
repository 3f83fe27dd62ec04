package cli

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
)

type fileTransfer struct {
	ID        string `json:"transfer_id"`
	Direction string `json:"direction"`
	AgentID   string `json:"remote_agent_id"`
	Handle    string `json:"remote_handle"`
	Name      string `json:"filename"`
	Size      int64  `json:"total_size"`
	Uploaded  int64  `json:"bytes_uploaded"`
	Moved     int64  `json:"bytes_transferred"`
	Status    string `json:"status"`
	SHA256    string `json:"sha256"`
	Error     string `json:"error"`
	Available bool   `json:"available"`
}

func (t *fileTransfer) live() bool { return t.Status == "Pending" || t.Status == "InProgress" }

func (t *fileTransfer) path(more ...string) string {
	return meshPath("files/transfers", append([]string{t.ID}, more...)...)
}

func (t *fileTransfer) refresh(ctx context.Context, c *client.Client) error {
	return c.Do(ctx, http.MethodGet, t.path(), nil, &struct {
		Transfer *fileTransfer `json:"transfer"`
	}{t})
}

func transfers(ctx context.Context, c *client.Client) ([]*fileTransfer, error) {
	var all struct {
		Transfers []*fileTransfer `json:"transfers"`
	}
	err := c.Do(ctx, http.MethodGet, meshPath("files/transfers"), nil, &all)
	return all.Transfers, err
}

func (a *app) transfers() *cobra.Command {
	cmd := a.meshCommand("transfers", "List the agent's files on their way, and those that it is offered", func([]string) (meshCall, error) {
		return meshCall{
			path: meshPath("files/transfers"), list: "transfers", text: "It has no transfers.",
			columns: []string{"transfer_id", "direction", "remote_handle", "status", "bytes_transferred", "total_size", "filename"},
		}, nil
	})
	cmd.AddCommand(a.meshCommand("drop ID", "Give a transfer up, or delete a file that has arrived from the node", func(args []string) (meshCall, error) {
		return meshCall{method: http.MethodDelete, path: meshPath("files/transfers", args[0]), text: "Dropped."}, nil
	}))
	return cmd
}

func hashOf(file io.Reader) (string, error) {
	digest := sha256.New()
	_, err := io.Copy(digest, file)
	return hex.EncodeToString(digest.Sum(nil)), err
}

func isTerminal(w io.Writer) bool {
	file, is := w.(*os.File)
	if !is {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

// progress shows how far a step is: on one line of a terminal, and elsewhere at each tenth. What is written to it counts as done.
type progress struct {
	*app
	step        string
	done, total int64
	last        string
}

func (p *progress) Write(data []byte) (int, error) {
	p.show(p.step, p.done+int64(len(data)))
	return len(data), nil
}

func (p *progress) show(step string, done int64) {
	percent, end := int64(100), "\n"
	if p.total > 0 {
		percent = 100 * done / p.total
	}
	if !isTerminal(p.err) {
		percent -= percent % 10
	} else if percent < 100 {
		end = "\r"
	}
	line := fmt.Sprintf("%-22s %3d%% of %.1f MiB", step, percent, float64(p.total)/(1<<20))
	if p.step, p.done = step, done; line != p.last && !p.json {
		p.last = line
		fmt.Fprint(p.err, line, end)
	}
}

// persist repeats a step through a node's restart or a lost connection, for up to five minutes in a row.
func (p *progress) persist(ctx context.Context, step func() error) error {
	for failures := 0; ; failures++ {
		before, err := p.done, step()
		if p.done > before {
			failures = 0
		}
		if _, local := errors.AsType[*os.PathError](err); local || !client.Temporary(err) || failures == 300 || ctx.Err() != nil {
			return err
		}
		if failures == 0 {
			p.note("Trying again: %v", err)
		}
		time.Sleep(time.Second)
	}
}

// await follows a transfer to its end, and fails unless the file has arrived.
func (p *progress) await(ctx context.Context, c *client.Client, t *fileTransfer) error {
	for {
		if err := p.persist(ctx, func() error { return t.refresh(ctx, c) }); err != nil {
			return err
		}
		switch t.Status {
		case "Pending":
			p.show(awaited(ctx, c, t), 0)
		case "InProgress":
			p.show("On its way", t.Moved)
		case "Complete":
			p.show("On its way", t.Size)
			return nil
		default:
			return fmt.Errorf("the transfer is %s: %s", t.Status, t.Error)
		}
		time.Sleep(250 * time.Millisecond)
	}
}

// awaited says what an offer waits for. It is the first message of the transfer's conversation.
func awaited(ctx context.Context, c *client.Client, t *fileTransfer) string {
	if said, _ := c.Transcript(ctx, t.ID, 1); len(said) > 0 && said[0].Delivery.State == "awaiting_approval" { // without it, less is said
		return "Waiting for approval"
	}
	return "Waiting to be accepted"
}
