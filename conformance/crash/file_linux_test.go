package crash_test

import (
	"crypto/rand"
	"crypto/sha256"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
)

var fileMiB = flag.Int64("file-mib", 24, "the size of the file that crosses two nodes")

func hashOf(t *testing.T, path string) string {
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	digest := sha256.New()
	_, _ = io.Copy(digest, file)
	return fmt.Sprintf("%x", digest.Sum(nil))
}

func mustHaveStayedSmall(t *testing.T, node *testbed.Node) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", node.PID()))
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kib int
	if _, err := fmt.Sscan(peak, &kib); err != nil || kib<<10 >= 100e6 {
		t.Errorf("%s has used too much memory: %v", node.Domain, err)
	}
	t.Logf("%s peaked at %d MB", node.Domain, kib<<10/1e6)
}

func TestAFileSurvivesTheKillingOfEitherNode(t *testing.T) {
	for _, victim := range []string{"sender", "receiver"} {
		t.Run(victim, func(t *testing.T) {
			alpha := testbed.Start(t, testbed.Options{Name: "alpha"})
			beta := testbed.Start(t, testbed.Options{Name: "beta", Linked: true, Flags: []string{"--allow-domain", alpha.Domain}})
			alice, bob, size := alpha.AddAgent("alice"), writer{beta, beta.AddAgent("bob")}, *fileMiB<<20
			original, received := filepath.Join(t.TempDir(), "original"), filepath.Join(t.TempDir(), "received")
			file, _ := os.Create(original)
			if _, err := io.CopyN(file, rand.Reader, size); err != nil || file.Close() != nil {
				t.Fatal(err)
			}
			await := func(what string, done func(moved int64) bool) (moved int64) {
				for deadline := time.Now().Add(time.Minute + time.Duration(*fileMiB)*time.Second/4); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
					var all struct {
						Transfers []struct {
							Moved int64 `json:"bytes_transferred"`
						}
					}
					if bob.mesh("GET", "/files/transfers", nil, &all) == nil && len(all.Transfers) == 1 {
						moved = all.Transfers[0].Moved
					} else if moved == 0 && what == "the offer" {
						continue
					}
					if done(moved) {
						return moved
					}
				}
				t.Fatalf("gave up waiting for %s", what)
				return 0
			}

			beta.Link.Set(testbed.Condition{Delay: 500 * time.Millisecond / time.Duration(*fileMiB)}) // so that a small file has a middle
			sending := testbed.Spawn(t, alpha.Command(alice.APIKey, "send-file", bob.agent.Handle, original))
			await("the offer", func(int64) bool { return true })
			receiving := testbed.Spawn(t, beta.Command(bob.agent.APIKey, "receive-file", "--output", received))
			moved := await("a third", func(moved int64) bool { return moved > size/3 })
			killed := map[string]*testbed.Node{"sender": alpha, "receiver": beta}[victim]
			mustHaveStayedSmall(t, killed)
			if killed.Kill(); moved == size {
				t.Fatal("the file had arrived before the kill")
			}
			killed.Restart()
			await("both commands to end", func(now int64) bool {
				if now < moved && now != 0 {
					t.Fatalf("it went back from %d bytes to %d", moved, now)
				}
				return sending.Exited() && receiving.Exited()
			})
			if !strings.Contains(sending.Output(), "has arrived") || hashOf(t, received) != hashOf(t, original) {
				t.Error("the file did not arrive whole")
			}
			mustHaveStayedSmall(t, alpha)
			mustHaveStayedSmall(t, beta)
		})
	}
}
