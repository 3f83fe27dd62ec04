// Package node wires the packages into a running node. It keeps no global state,
// so one process can run several.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"waypost/a2a"
	"waypost/did"
	"waypost/federation"
	"waypost/httpapi"
	"waypost/internal/egress"
	"waypost/internal/store"
	"waypost/internal/wake"
	"waypost/relay"
)

// Node is a running node.
type Node struct {
	Domain   did.Host
	Address  net.Addr // what it listens on
	URL      string   // where clients reach it
	AdminKey string

	failed chan error
	stop   func() error
}

// Start opens a node's data and serves it until Stop is called.
func Start(ctx context.Context, s Settings, log *slog.Logger) (_ *Node, err error) {
	listener, domain, err := s.listen()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = listener.Close()
		}
	}()
	admission, admissionErr := s.admission(domain)
	outbound, outboundErr := s.outbound(domain)
	serverTLS, tlsErr := s.serverTLS(domain)
	if err := errors.Join(admissionErr, outboundErr, tlsErr); err != nil {
		return nil, err
	}
	db, err := s.openDatabase(ctx)
	if err != nil {
		return nil, err
	}
	n := &Node{Domain: domain, Address: listener.Addr(), URL: domain.Origin(), failed: make(chan error, 1)}
	if domain.Local() {
		n.URL = "http://" + listener.Addr().String()
	}
	client := egress.New(outbound)
	registry, err := federation.NewRegistry(ctx, admission, db, client, log)
	if err == nil {
		err = n.settle(Folder(s.Data), strings.TrimSpace(s.AdminKey))
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}

	running, halt := context.WithCancel(context.WithoutCancel(ctx))
	r := relay.New(db, new(wake.Bus), registry, client, log)
	server := &http.Server{
		Handler: httpapi.New(&httpapi.Core{
			Registry: registry, Auth: federation.NewAuthenticator(registry, n.AdminKey), Relay: r, Bridge: a2a.NewBridge(registry, r, client, s.anonymousRate(domain)),
			Ready: db.Ping, Log: log, Version: s.Version, ListenPort: portOf(listener), Stopping: running,
		}),
		TLSConfig: serverTLS, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	closeUnusedOnShutdown(server)
	var work sync.WaitGroup
	work.Go(func() { r.Run(running) })
	work.Go(func() { n.failed <- serve(server, listener) })
	n.stop = sync.OnceValue(func() error {
		halt()
		shutDown(server)
		work.Wait()
		client.Close()
		return db.Close()
	})
	return n, nil
}

// database returns the location of the node's database.
func (s *Settings) database() (string, error) {
	location := strings.TrimSpace(s.DatabaseURL)
	if location != "" && !store.IsPostgres(location) {
		return "", errors.New("--database-url must begin with postgres://; leave it out to use SQLite in the --data folder")
	}
	return cmp.Or(location, Folder(s.Data).file("waypost.db")), nil
}

func (s *Settings) openDatabase(ctx context.Context) (*store.DB, error) {
	location, err := s.database()
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(s.Data, 0o700); err != nil {
		return nil, fmt.Errorf("--data: %w", err)
	}
	return store.Open(ctx, location)
}

// settle fixes the admin key and leaves the node's address for commands to find.
func (n *Node) settle(folder Folder, adminKey string) (err error) {
	if n.AdminKey = adminKey; adminKey == "" {
		if n.AdminKey, err = folder.ensureAdminKey(); err != nil {
			return err
		}
	}
	if folder.URL() == n.URL {
		return nil
	}
	return WriteFile(folder.file("url"), []byte(n.URL+"\n"))
}

// Failed delivers the reason if the node stops serving.
func (n *Node) Failed() <-chan error { return n.failed }

// Stop ends waits, finishes the requests under way and closes the database.
func (n *Node) Stop() error { return n.stop() }
