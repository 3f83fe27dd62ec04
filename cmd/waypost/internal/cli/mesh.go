package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
	"waypost/internal/codec"
)

// object is a JSON object of the routes under /mesh.
type object = map[string]any

func meshPath(route string, segments ...string) string {
	for _, name := range segments {
		route += "/" + segment(name)
	}
	return "/mesh/" + route
}

// meshCall is one such request, and how a person is shown its answer.
type meshCall struct {
	method, path string
	body         any
	// An answer is shown as a table of one of its lists, or else as text in which {name} stands for a field.
	list, text string
	columns    []string
}

func shown(value any) string {
	if value == nil || value == "" {
		return "-"
	} else if number, is := value.(float64); is {
		return fmt.Sprintf("%.0f", number)
	}
	return fmt.Sprint(value)
}

func (a *app) callMesh(ctx context.Context, c *client.Client, m meshCall) error {
	var answer map[string]json.RawMessage
	if err := c.Do(ctx, cmp.Or(m.method, http.MethodGet), m.path, m.body, &answer); err != nil {
		return err
	}
	if m.list == "" {
		var pairs []string
		for name, raw := range answer {
			var value any
			_ = codec.Unmarshal(raw, &value) // it was JSON
			pairs = append(pairs, "{"+name+"}", shown(value))
		}
		return a.print(answer, "%s\n", strings.NewReplacer(pairs...).Replace(m.text))
	}
	var items []object
	err := codec.Unmarshal(answer[m.list], &items)
	return list(a, items, err, m.text, strings.Fields(strings.ToUpper(strings.Join(m.columns, " "))), func(item object) (row []string) {
		for _, column := range m.columns {
			row = append(row, strings.Join(strings.Fields(shown(item[column])), " "))
		}
		return row
	})
}

// meshCommand returns a command that makes one call. Its arguments are the words of use after the first.
func (a *app) meshCommand(use, short string, call func(args []string) (meshCall, error)) *cobra.Command {
	return a.verb(use, short, func(ctx context.Context, c *client.Client, args []string) error {
		m, err := call(args)
		if err != nil {
			return err
		}
		return a.callMesh(ctx, c, m)
	})
}
