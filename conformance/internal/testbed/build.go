// Package testbed runs the real waypost binary for tests that see it only from outside.
package testbed

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"testing"
)

var built struct {
	folder string
	once   sync.Once
	binary string
	err    error
}

// Main is the TestMain of a package that uses a testbed.
func Main(m *testing.M) {
	var err error
	if built.folder, err = os.MkdirTemp("", "waypost-testbed-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(built.folder)
	m.Run()
}

// Root returns the module's folder.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// Binary returns the program, built once from the working tree.
func Binary(t testing.TB) string {
	t.Helper()
	built.once.Do(func() {
		built.binary = filepath.Join(built.folder, "waypost")
		built.err = Build(built.binary)
	})
	if built.err != nil {
		t.Fatal(built.err)
	}
	return built.binary
}

// Build builds the program to a file, with extra flags for "go build".
func Build(binary string, flags ...string) error {
	// go test caches a result until a file that the test looked at changes, and cannot see into a build.
	err := filepath.WalkDir(Root(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (entry.Name() == "node_modules" || entry.Name()[0] == '.') {
			return fs.SkipDir
		}
		if err == nil && slices.Contains([]string{".go", ".sql", ".js", ".css", ".html"}, filepath.Ext(path)) {
			_, err = os.Stat(path)
		}
		return err
	})
	if err != nil {
		return err
	}
	build := exec.Command("go", append(append([]string{"build", "-ldflags=-w", "-o", binary}, flags...), "./cmd/waypost")...)
	build.Dir = Root()
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return nil
}
