package bench_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/testbed"
)

var profiles = flag.String("profiles", "", "a folder for CPU profiles of the nodes and connectors in the Task and Cycle benchmarks")

// measuredBinary returns the program. With -profiles, each of its processes writes a profile beside it.
func measuredBinary(b *testing.B) string {
	if *profiles == "" {
		return testbed.Binary(b)
	}
	folder, root := b.TempDir(), testbed.Root()
	binary, overlay := filepath.Join(folder, "waypost"), filepath.Join(folder, "overlay.json")
	replace := object{filepath.Join(root, "cmd/waypost/main.go"): filepath.Join(root, "conformance/bench/testdata/profiled.go")}
	err := os.WriteFile(overlay, protocol.Encode(object{"Replace": replace}), 0o600)
	if err == nil {
		err = testbed.Build(binary, "-overlay", overlay)
	}
	if err != nil {
		b.Fatal(err)
	}
	return binary
}

// keepProfile stops a process when the benchmark ends, and copies its profile to the folder of -profiles.
func keepProfile(b *testing.B, p *testbed.Process, binary, name string) {
	if *profiles == "" {
		return
	}
	b.Cleanup(func() {
		p.Signal(os.Interrupt)
		profile, err := os.ReadFile(fmt.Sprint(binary, ".", p.PID()))
		if err == nil {
			err = os.MkdirAll(*profiles, 0o750)
		}
		if err == nil {
			err = os.WriteFile(filepath.Join(*profiles, b.Name()+"-"+name+".prof"), profile, 0o600)
		}
		if err != nil {
			b.Error(err)
		}
	})
}
