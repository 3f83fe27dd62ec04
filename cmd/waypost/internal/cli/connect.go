package cli

import (
	"log/slog"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
	"waypost/httpapi/connector"
)

func (a *app) connect() *cobra.Command {
	var echo bool
	cmd := a.asAgent(&cobra.Command{
		Use: "connect --echo", Short: "Answer this agent's tasks", Args: cobra.NoArgs,
		Long:    "Answer an agent's tasks until interrupted. It only calls out to the node, so it needs no open port.",
		Example: "  waypost connect --echo --as bob",
	}, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		if !echo {
			return misuse("say how to answer, with --echo")
		}
		me, err := c.Me(cmd.Context())
		if err != nil {
			return err
		}
		if err := a.print(me, "Answering for %s. Press Ctrl-C to stop.\n", me.Handle); err != nil {
			return err
		}
		return connector.Run(cmd.Context(), c, connector.Echo{}, connector.Options{Log: a.logger(slog.LevelInfo)})
	})
	cmd.Flags().BoolVar(&echo, "echo", false, "answer each task with its own text")
	return cmd
}
