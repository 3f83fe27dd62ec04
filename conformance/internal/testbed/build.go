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
	folder   string
	programs sync.Map // by name, a func() error that builds it once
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
	return program(t, "waypost", func(binary string) error { return Build(binary) })
}

// program returns the file of a program, which only the first test to ask builds.
func program(t testing.TB, name string, build func(binary string) error) string {
	t.Helper()
	binary := filepath.Join(built.folder, name)
	once, _ := built.programs.LoadOrStore(name, sync.OnceValue(func() error { return build(binary) }))
	if err := once.(func() error)(); err != nil {
		t.Fatal(err)
	}
	return binary
}

// Build builds the program to a file, with extra flags for "go build".
func Build(binary string, flags ...string) error {
	return buildTree(binary, "./cmd/waypost", flags...)
}

// buildTree builds a command of the working tree.
func buildTree(binary, command string, flags ...string) error {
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
	return goBuild(Root(), binary, command, flags...)
}

func goBuild(module, binary, command string, flags ...string) error {
	build := exec.Command("go", slices.Concat([]string{"build", "-ldflags=-w", "-o", binary}, flags, []string{command})...)
	build.Dir = module
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return nil
}
