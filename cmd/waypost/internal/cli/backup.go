package cli

import (
	"context"

	"github.com/spf13/cobra"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/store"
)

func (a *app) backup() *cobra.Command {
	return a.onData(&cobra.Command{
		Use: "backup FILE", Short: "Copy a node's data to a file, while it runs",
		Long: `Copy one moment of a node's data to a new file. The node may be running.

The file holds the node's private key and, if the node made it, its admin key.
Keep it as secret as those.`,
		Example: "  waypost backup monday.waypost",
	}, node.Backup, "Wrote %s: %d rows, as of %s.\n")
}

func (a *app) restore() *cobra.Command {
	return a.onData(&cobra.Command{
		Use: "restore FILE", Short: "Make a node's data from a backup",
		Long: `Make a node's data from a backup, in a new folder or an empty PostgreSQL
database, whichever kind the backup came from. It overwrites nothing.`,
		Example: `  waypost restore monday.waypost --data ./restored
  waypost restore monday.waypost --database-url postgres://db.example.com/waypost`,
	}, node.Restore, "Restored %s: %d rows, as of %s.\nAny revocation, rejection, block or drop since then is undone: do it again.\nNext: waypost serve, with the same --domain as before and this --data or --database-url\n")
}

// onData makes cmd a command that works on a node's data, without calling the node.
func (a *app) onData(cmd *cobra.Command, run func(context.Context, node.Settings, string) (*store.Label, error), done string) *cobra.Command {
	var s node.Settings
	storageFlags(cmd, &s)
	cmd.Args = arguments("FILE")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		s.Data = dataFolder(s.Data)
		label, err := run(cmd.Context(), s, args[0])
		if err != nil {
			return err
		}
		summary := map[string]any{"file": args[0], "rows": label.Rows, "made_at": label.MadeAt.String()}
		return a.print(summary, done, args[0], label.Rows, local(label.MadeAt.Time()))
	}
	return cmd
}
