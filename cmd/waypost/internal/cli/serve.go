package cli

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"waypost/cmd/waypost/internal/node"
)

func (a *app) serve() *cobra.Command {
	s := node.Settings{Version: version}
	cmd := &cobra.Command{
		Use: "serve", Short: "Run a node", Args: cobra.NoArgs,
		Long: `Run a node until it is interrupted.

A node whose domain is localhost or ends in .localhost is local, made for trying
things: it speaks plain HTTP, stays on loopback and lets anyone register. Any
other node speaks HTTPS to its peers, and registering needs its admin key.`,
		Example: `  waypost serve
  waypost serve --domain beta.localhost:8082 --data ./beta
  waypost serve --domain agents.example.com --tls-cert cert.pem --tls-key key.pem`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			chosenData := s.Data
			s.Data = dataFolder(s.Data)
			n, err := node.Start(cmd.Context(), s, a.logger(slog.LevelInfo))
			if err != nil {
				return err
			}
			if err = a.announce(n, &s, chosenData); err == nil {
				select {
				case err = <-n.Failed():
				case <-cmd.Context().Done():
				}
			}
			return errors.Join(err, n.Stop())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&s.Domain, "domain", "", "the domain in this node's handles; it cannot change later (default localhost, on the port it listens on)")
	flags.StringVar(&s.Listen, "listen", "", "the address to listen on (default 127.0.0.1:8080, or the domain's port)")
	storageFlags(cmd, &s)
	flags.StringVar(&s.AdminKey, "admin-key", "", "the admin key (default: one made and kept in --data); safer in WAYPOST_ADMIN_KEY")
	flags.StringVar(&s.Registration, "registration", "open", "open, or approval_required to approve every agent yourself")
	flags.StringArrayVar(&s.AllowDomains, "allow-domain", nil, "approve agents of this exact host and port at once; may be repeated")
	flags.IntVar(&s.AnonymousRate, "anonymous-rate", 0, "A2A calls a minute that one address may make without a credential (default 60; no limit on a local node)")
	flags.StringVar(&s.TLSCert, "tls-cert", "", "serve HTTPS with this PEM certificate")
	flags.StringVar(&s.TLSKey, "tls-key", "", "the certificate's PEM key")
	flags.StringVar(&s.CAFile, "ca-file", "", "also trust the certificate authorities in this PEM file")
	flags.StringArrayVar(&s.AllowNetworks, "allow-network", nil, "a private range that the node may dial, such as 10.0.0.0/8; may be repeated")
	return cmd
}

func storageFlags(cmd *cobra.Command, s *node.Settings) {
	cmd.Flags().StringVar(&s.Data, "data", "", "the folder for the database and the admin key (default $WAYPOST_HOME/data)")
	cmd.Flags().StringVar(&s.DatabaseURL, "database-url", "", "use this PostgreSQL database instead of SQLite")
}

func (a *app) announce(n *node.Node, s *node.Settings, chosenData string) error {
	key, find := "as given", ""
	if s.AdminKey == "" {
		key = "in " + node.Folder(s.Data).AdminKeyFile()
	}
	if chosenData != "" {
		find = " --data " + quote(chosenData)
	}
	database := "SQLite, in " + s.Data
	if s.DatabaseURL != "" {
		database = "PostgreSQL"
	}
	summary := map[string]string{"domain": n.Domain.String(), "url": n.URL, "listen": n.Address.String(), "data": s.Data}
	return a.print(summary, "Waypost %s is serving %s\n%s\nNext, in another terminal: waypost agent add NAME%s\n", version, n.Domain, table(
		[]string{"  URL", n.URL}, []string{"  Listening on", fmt.Sprint(n.Address)}, []string{"  Database", database}, []string{"  Admin key", key},
	), find)
}
