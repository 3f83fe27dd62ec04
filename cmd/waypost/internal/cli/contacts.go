package cli

import (
	"net/http"

	"github.com/spf13/cobra"
)

func (a *app) contacts() *cobra.Command {
	var level, label string
	add := a.meshCommand("add HANDLE", "Add a contact, or change one", func(args []string) (meshCall, error) {
		body := object{"agent_id": args[0], "trust_level": level}
		if label != "" {
			body["label"] = label
		}
		return meshCall{method: http.MethodPost, path: meshPath("contacts"), body: body, text: "Saved the contact {agent_id}."}, nil
	})
	add.Flags().StringVar(&level, "trust", "", "blocked, unknown, known or trusted (default known)")
	add.Flags().StringVar(&label, "label", "", "your own name for it")
	return group("contact", "Say whom an agent trusts, and whom it blocks",
		a.meshCommand("list", "List the agent's contacts", func([]string) (meshCall, error) {
			return meshCall{path: meshPath("contacts"), list: "contacts", text: "It has no contacts.", columns: []string{"name", "trust_level", "identity_type", "label"}}, nil
		}),
		add,
		a.meshCommand("block HANDLE", "Take nothing more from an agent, by any route", func(args []string) (meshCall, error) {
			return meshCall{method: http.MethodPost, path: meshPath("contacts/trust"), body: object{"agent_id": args[0], "level": "blocked"}, text: "Blocked."}, nil
		}),
		a.meshCommand("remove HANDLE", "Forget a contact, and any block of it", func(args []string) (meshCall, error) {
			return meshCall{method: http.MethodDelete, path: meshPath("contacts", args[0]), text: "Removed."}, nil
		}),
		a.meshCommand("share", "Print a link with which others can add this agent", func([]string) (meshCall, error) {
			return meshCall{path: meshPath("agent/card"), text: "{link}"}, nil
		}),
		a.meshCommand("import LINK", "Add the agent that has shared a link", func(args []string) (meshCall, error) {
			return meshCall{method: http.MethodPost, path: meshPath("agent/card/import"), body: object{"card": args[0]}, text: "{display_name} is a {trust_level} contact."}, nil
		}))
}
