package cli

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
)

func (a *app) sendFile() *cobra.Command {
	var noWait bool
	cmd := a.asAgent(&cobra.Command{
		Use: "send-file HANDLE FILE", Short: "Offer an agent a file, and upload it", Args: arguments("HANDLE", "FILE"),
		Long:    "Offer an agent a file, upload it to your node, and wait until it has arrived.\nRun the same command again to go on with one that was interrupted.",
		Example: "  waypost send-file bob@beta.example report.pdf",
	}, func(cmd *cobra.Command, c *client.Client, args []string) error {
		file, err := os.Open(args[1])
		if err != nil {
			return err
		}
		defer file.Close()
		ctx := cmd.Context()
		t, err := offer(ctx, c, args[0], file)
		if err != nil {
			return err
		}
		p := &progress{app: a, total: t.Size}
		if err := p.persist(ctx, func() error { return p.upload(ctx, c, t, file) }); err != nil && t.Status != "Rejected" {
			return err
		}
		if noWait && t.live() {
			return a.print(t, "Uploaded as %s. See where it is with: waypost transfers\n", t.ID)
		}
		if err := p.await(ctx, c, t); err != nil {
			return err
		}
		return a.print(t, "%s has arrived for %s.\n", t.Name, t.Handle)
	})
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "end once it is uploaded; the node sees to the rest")
	return cmd
}

// offer returns the transfer of a file to an agent that is on its way, or else a new one.
func offer(ctx context.Context, c *client.Client, to string, file *os.File) (*fileTransfer, error) {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a file; pack a folder into one first", file.Name())
	}
	var found struct {
		AgentID string `json:"agent_id"`
	}
	t := &fileTransfer{Direction: "Sending", Name: filepath.Base(file.Name()), Size: info.Size()}
	if t.SHA256, err = hashOf(io.NewSectionReader(file, 0, t.Size)); err == nil {
		err = c.Do(ctx, http.MethodPost, meshPath("agents/find", to), nil, &found)
	}
	if err != nil {
		return nil, err
	}
	earlier, err := transfers(ctx, c)
	if i := slices.IndexFunc(earlier, func(e *fileTransfer) bool {
		return e.live() && e.Direction == t.Direction && e.AgentID == found.AgentID && e.Name == t.Name && e.SHA256 == t.SHA256
	}); i >= 0 || err != nil {
		return append(earlier, nil)[max(i, 0)], err
	}
	return t, c.Do(ctx, http.MethodPost, meshPath("files/send"), object{"agent_id": to, "filename": t.Name, "size": t.Size, "sha256": t.SHA256}, t)
}

func (p *progress) upload(ctx context.Context, c *client.Client, t *fileTransfer, file *os.File) error {
	if err := t.refresh(ctx, c); err != nil || !t.live() || t.Uploaded == t.Size {
		return err
	}
	p.show("Uploading", t.Uploaded)
	rest := io.TeeReader(io.NewSectionReader(file, t.Uploaded, t.Size-t.Uploaded), p)
	res, err := c.Stream(ctx, http.MethodPut, fmt.Sprint(t.path("content"), "?offset=", t.Uploaded), http.Header{"Content-Type": {"application/octet-stream"}}, rest)
	if err != nil {
		_ = t.refresh(ctx, c) // to learn of a rejection
		return err
	}
	return res.Body.Close()
}
