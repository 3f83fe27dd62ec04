package node

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"waypost/internal/codec"
	"waypost/internal/private"
	"waypost/internal/secret"
)

// Folder is a node's data folder. Besides the database it holds what commands on
// the same machine need to find and administer the node.
type Folder string

func (f Folder) file(name string) string { return filepath.Join(string(f), name) }

// AdminKeyFile returns where a generated admin key is kept.
func (f Folder) AdminKeyFile() string { return f.file("admin.key") }

// AdminKey returns the key that the node generated, or "".
func (f Folder) AdminKey() string {
	key, _ := readLine(f.AdminKeyFile())
	return key
}

// URL returns where the node last listened, or "".
func (f Folder) URL() string {
	address, _ := readLine(f.file("url"))
	return address
}

func readLine(file string) (string, error) {
	data, err := os.ReadFile(file)
	return strings.TrimSpace(string(codec.Text(data))), err
}

func (f Folder) ensureAdminKey() (string, error) {
	key, err := readLine(f.AdminKeyFile())
	if key != "" || (err != nil && !errors.Is(err, fs.ErrNotExist)) {
		return key, err
	}
	key = secret.New("wp_admin_")
	return key, f.keepAdminKey(key)
}

func (f Folder) keepAdminKey(key string) error {
	if err := private.WriteFile(f.AdminKeyFile(), []byte(key+"\n")); err != nil {
		return fmt.Errorf("cannot keep the admin key: %w", err)
	}
	return nil
}

// movedMark is a file that says that the SQLite database beside it is out of date.
const movedMark = "moved-to-postgres"

func exists(file string) bool {
	_, err := os.Stat(file)
	return err == nil
}
