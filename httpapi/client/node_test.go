package client_test

import (
	"context"
	"log/slog"
	"net"
	"net/http/httptest"
	"os"
	"strconv"

	"waypost/did"
	"waypost/federation"
	"waypost/federation/directory"
	"waypost/httpapi"
	"waypost/httpapi/client"
	"waypost/internal/egress"
	"waypost/internal/metrics"
	"waypost/internal/store"
	"waypost/internal/wake"
	"waypost/relay"
	"waypost/relay/group"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// localNode is a node for the examples, which has no peers.
type localNode struct {
	url, folder string
	stop        func()
}

func startNode() *localNode {
	ctx, server, folder := context.Background(), httptest.NewUnstartedServer(nil), must(os.MkdirTemp("", "waypost-example-"))
	core := &httpapi.Core{Log: slog.New(slog.DiscardHandler), Metrics: metrics.New(), Stopping: ctx, ListenPort: server.Listener.Addr().(*net.TCPAddr).Port}
	db, outbound := must(store.Open(ctx, folder+"/waypost.db")), egress.New(egress.Options{Local: true})
	domain := must(did.ParseHost("localhost:" + strconv.Itoa(core.ListenPort)))
	core.Registry = must(federation.NewRegistry(ctx, federation.Config{Domain: domain}, db, outbound, core.Log))
	core.Auth = federation.NewAuthenticator(core.Registry, "admin key")
	core.Relay = relay.New(db, new(wake.Bus), core.Registry, outbound, core.Log, core.Metrics, relay.Options{})
	core.Groups, core.Directory = group.New(db, core.Registry, core.Relay), directory.New(db, nil, core.Log)
	server.Config.Handler = httpapi.New(core)
	server.Start()
	return &localNode{url: server.URL, folder: folder, stop: func() {
		server.Close()
		_ = db.Close()
		_ = os.RemoveAll(folder)
	}}
}

func (n *localNode) agent(name string) *client.Client {
	return client.New(n.url, must(client.New(n.url, "").AddAgent(context.Background(), name, "")).APIKey)
}
