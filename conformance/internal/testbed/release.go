package testbed

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"waypost/internal/testenv"
)

const lastRelease = "7a1df45"

// LastRelease returns the program as it was last released, built once from the repository's history.
func LastRelease(t testing.TB) string {
	t.Helper()
	git := testenv.Program(t, "git")
	if output, err := exec.Command(git, "-C", Root(), "cat-file", "-e", lastRelease+"^{commit}").CombinedOutput(); err != nil {
		testenv.Missing(t, fmt.Sprintf("needs a clone whose history has the commit %s: %s", lastRelease, output))
	}
	return program(t, "waypost-"+lastRelease, func(binary string) error {
		archive, err := exec.Command(git, "-C", Root(), "archive", "--format=zip", "-0", lastRelease).Output()
		if err != nil {
			return fmt.Errorf("git archive: %w", err)
		}
		files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
		if err != nil {
			return err
		}
		source := binary + "-source"
		if err := os.CopyFS(source, files); err != nil {
			return err
		}
		return goBuild(source, binary, "./cmd/waypost", "-buildvcs=false")
	})
}
