package bench_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

// With this set, the benchmark's own binary serves the ceiling: in a process of its own, as a node does.
const ceilingVariable = "BENCH_CEILING"

func startCeiling(b *testing.B) string {
	port, cmd := testenv.FreePort(b), exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), fmt.Sprint(ceilingVariable, "=127.0.0.1:", port))
	testenv.Daemon(b, cmd, port)
	return fmt.Sprint("http://127.0.0.1:", port)
}

// ceiling verifies the four signatures of a cycle, and stores nothing on disk.
type ceiling struct{ keys, inboxes sync.Map }

func newCeiling() http.Handler {
	c, mux := new(ceiling), http.NewServeMux()
	mux.HandleFunc("/api/agents/register", func(_ http.ResponseWriter, r *http.Request) {
		var agent registration
		_ = json.NewDecoder(r.Body).Decode(&agent) // without its key, all else fails
		c.keys.Store(agent.ID, agent.Key)
	})
	mux.HandleFunc("/api/agents/{to}/", func(w http.ResponseWriter, r *http.Request) {
		if answer, valid := c.serve(r); valid {
			_ = json.NewEncoder(w).Encode(answer)
		} else {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	return mux
}

func (c *ceiling) verify(id string, text, signature []byte) bool {
	key, known := c.keys.Load(id)
	return known && ed25519.Verify(key.([]byte), text, signature)
}

func (c *ceiling) serve(r *http.Request) (answer any, valid bool) {
	parameter := func(name string) string {
		_, rest, _ := strings.Cut(r.Header.Get("Signature"), name+`="`)
		value, _, _ := strings.Cut(rest, `"`)
		return value
	}
	signature, _ := b64.DecodeString(parameter("signature"))
	e := new(envelope)
	if json.NewDecoder(r.Body).Decode(e) != nil || !c.verify(parameter("keyId"), requestText(r.URL.Path, r.Host, r.Header.Get("Date")), signature) {
		return nil, false
	}
	switch to := r.PathValue("to"); filepath.Base(r.URL.Path) {
	case "messages":
		id := rand.Text()
		c.inboxes.Store(to, handover{id, e})
		return handover{ID: id}, c.verify(e.From, e.signedText(), e.Signature.Value)
	case "pull":
		return c.inboxes.Load(to)
	default:
		_, held := c.inboxes.LoadAndDelete(to)
		return object{"ok": true}, held
	}
}

// jetStreamCycles makes clients that publish, fetch and acknowledge, unsigned, on a server that syncs every write.
func jetStreamCycles(b *testing.B) []step {
	port, folder := testenv.FreePort(b), b.TempDir()
	config := filepath.Join(folder, "nats.conf")
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	must(os.WriteFile(config, fmt.Appendf(nil, "listen: 127.0.0.1:%d\njetstream { store_dir: %q, sync_interval: always }\n", port, folder), 0o600))
	testenv.Daemon(b, exec.Command(testenv.Program(b, "nats-server"), "-c", config), port)
	return crowd(clients, func() step {
		ctx, subject := context.Background(), "inbox."+rand.Text()
		conn, err := nats.Connect(fmt.Sprint("127.0.0.1:", port))
		must(err)
		b.Cleanup(conn.Close)
		js, err := jetstream.New(conn)
		must(err)
		stream, err := js.CreateOrUpdateStream(ctx, jetstream.StreamConfig{Name: "inboxes", Subjects: []string{"inbox.*"}, Storage: jetstream.FileStorage})
		must(err)
		inbox, err := stream.CreateConsumer(ctx, jetstream.ConsumerConfig{Durable: rand.Text(), FilterSubject: subject})
		must(err)
		return func() error {
			if _, err := js.Publish(ctx, subject, []byte(kibibyte)); err != nil {
				return err
			}
			m, err := inbox.Next()
			if err != nil {
				return err
			}
			return m.DoubleAck(ctx)
		}
	})
}

// startJSAgent runs the manual's example agent, which is the SDK's own server with its in-memory store.
func startJSAgent(b *testing.B) string {
	port, cmd := testenv.FreePort(b), exec.Command(testenv.Program(b, "node"), "--import", "tsx", "examples/agent.mts")
	cmd.Dir, cmd.Env = filepath.Join(testbed.Root(), "conformance/interop/js"), append(os.Environ(), fmt.Sprint("PORT=", port))
	if _, err := os.Stat(filepath.Join(cmd.Dir, "node_modules")); err != nil {
		testenv.Missing(b, "needs the A2A SDK: run npm ci in conformance/interop/js")
	}
	testenv.Daemon(b, cmd, port)
	return fmt.Sprint("http://127.0.0.1:", port)
}

// startDurableAgent runs the Python SDK's server with its SQLite task store.
func startDurableAgent(b *testing.B) string {
	port, folder := testenv.FreePort(b), filepath.Join(testbed.Root(), "conformance/interop/python")
	python := filepath.Join(folder, ".venv/bin/python")
	if exec.Command(python, "-c", "import a2a, aiosqlite").Run() != nil {
		testenv.Missing(b, "needs Python and the A2A SDK: in conformance/interop/python, run python3 -m venv .venv && .venv/bin/pip install -r requirements.txt")
	}
	testenv.Daemon(b, exec.Command(python, filepath.Join(folder, "durable_agent.py"), fmt.Sprint(port), filepath.Join(b.TempDir(), "tasks.db")), port)
	return fmt.Sprint("http://127.0.0.1:", port)
}
