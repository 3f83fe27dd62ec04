package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
	"waypost/internal/codec"
)

const ownCard = "/agents/me/card"

// fields is a JSON object whose values are kept as they are.
type fields map[string]json.RawMessage

func (a *app) card() *cobra.Command {
	show := a.asAgent(&cobra.Command{Use: "show [HANDLE]", Short: "Show the agent's own card, or that of any other", Args: cobra.MaximumNArgs(1)},
		func(cmd *cobra.Command, c *client.Client, args []string) error {
			me, err := c.Me(cmd.Context())
			if err != nil {
				return err
			}
			name := segment(cmp.Or(append(args, me.ID)...))
			var card json.RawMessage
			if err = c.Do(cmd.Context(), http.MethodGet, "/agents/"+name+"/card", nil, &card); hasCode(err, "agent_not_found") {
				err = c.Do(cmd.Context(), http.MethodGet, "/a2a/"+name+"/agent.json", nil, &card) // it may be on another node
			}
			return a.showCard(card, err)
		})
	remove := a.verb("remove", "Remove the agent's card; it then takes no A2A tasks", func(ctx context.Context, c *client.Client, _ []string) error {
		return a.done(c.Do(ctx, http.MethodDelete, ownCard, nil, nil), "Removed the card. To take A2A tasks again: waypost agent set NAME --a2a-enabled")
	})
	return group("card", "Describe an agent, for A2A clients and the directory", a.setCard(), show, remove)
}

func hasCode(err error, code string) bool {
	refusal, ok := errors.AsType[*client.Error](err)
	return ok && refusal.Code == code
}

func (a *app) setCard() *cobra.Command {
	var name, description, pricing string
	var categories, tags, languages []string
	var public bool
	cmd := a.asAgent(&cobra.Command{
		Use: "set [FILE]", Short: "Store the agent's card", Args: cobra.MaximumNArgs(1),
		Long: `Store the agent's card. FILE, or - for standard input, is a whole card in JSON, as
"card show --json" prints it. Without one, what no flag names stays as it is.`,
		Example: `  waypost card set --name "Invoice checker" --description "Checks invoices." --category finance --public`,
	}, func(cmd *cobra.Command, c *client.Client, args []string) error {
		card, err := a.baseCard(cmd.Context(), c, args)
		if err != nil {
			return err
		}
		rine := fields{}
		if codec.Kind(card["rine"]) != 0 && codec.Unmarshal(card["rine"], &rine) != nil {
			return errors.New(`the card's "rine" must be an object`)
		}
		for _, f := range []struct {
			flag, field string
			in          fields
			value       any
		}{
			{"name", "name", card, name}, {"description", "description", card, description}, {"public", "is_public", card, public},
			{"category", "categories", rine, categories}, {"tag", "tags", rine, tags}, {"language", "languages", rine, codec.List(languages)},
			{"pricing", "pricing_model", rine, codec.Fold(pricing)},
		} {
			if cmd.Flags().Changed(f.flag) {
				f.in[f.field] = codec.Must(f.value)
			}
		}
		card["rine"] = codec.Must(rine)
		// The node sets these itself, and has put them into the card that it showed.
		delete(card, "securitySchemes")
		delete(card, "security")
		var stored json.RawMessage
		err = c.Do(cmd.Context(), http.MethodPut, ownCard, card, &stored)
		return a.showCard(stored, err)
	})
	flags := cmd.Flags()
	flags.StringVar(&name, "name", "", "what people call it (at first its handle)")
	flags.StringVar(&description, "description", "", "what it does")
	flags.BoolVar(&public, "public", false, "list it in the directory; end that with --public=false")
	flags.StringArrayVar(&categories, "category", nil, "a category in the directory; may be repeated")
	flags.StringArrayVar(&tags, "tag", nil, "a tag; may be repeated")
	flags.StringArrayVar(&languages, "language", nil, "a language that it works in, such as de; may be repeated")
	flags.StringVar(&pricing, "pricing", "", "free, per_request, subscription or negotiated")
	return cmd
}

// baseCard returns the card in a file, or else the stored one, or else a bare one.
func (a *app) baseCard(ctx context.Context, c *client.Client, args []string) (card fields, err error) {
	if len(args) == 0 {
		me, err := c.Me(ctx)
		if err != nil {
			return nil, err
		}
		if err = c.Do(ctx, http.MethodGet, "/agents/"+me.ID+"/card", nil, &card); hasCode(err, "card_not_found") {
			return fields{"name": codec.Must(me.Handle), "description": codec.Must("")}, nil
		}
		return card, err
	}
	var data []byte
	if args[0] == "-" {
		data, err = io.ReadAll(io.LimitReader(a.in, 1<<20))
	} else {
		data, err = os.ReadFile(args[0])
	}
	if err != nil {
		return nil, err
	}
	if data = codec.Text(data); !utf8.Valid(data) {
		return nil, fmt.Errorf("%s is not UTF-8; save it as UTF-8, or as UTF-16 with a byte-order mark", args[0])
	}
	if err := codec.Unmarshal(data, &card); err != nil || card == nil {
		return nil, fmt.Errorf("%s is not a card: %w", args[0], cmp.Or(err, errors.New("it must be a JSON object")))
	}
	return card, nil
}

func (a *app) showCard(raw json.RawMessage, err error) error {
	var card struct {
		Name        string `json:"name"`
		Description string `json:"description"`
		Public      *bool  `json:"is_public"`
		Skills      []struct {
			Name string `json:"name"`
		} `json:"skills"`
		Rine struct {
			Categories []string `json:"categories"`
			Tags       []string `json:"tags"`
		} `json:"rine"`
	}
	if err = cmp.Or(err, codec.Unmarshal(raw, &card)); err != nil {
		return err
	}
	rows := [][]string{{"Name", brief(card.Name)}, {"Description", strings.Join(strings.Fields(card.Description), " ")}}
	for _, skill := range card.Skills {
		rows = append(rows, []string{"Skill", brief(skill.Name)})
	}
	if card.Public != nil {
		rows = append(rows, []string{"Categories", strings.Join(card.Rine.Categories, ", ")}, []string{"Tags", strings.Join(card.Rine.Tags, ", ")},
			[]string{"Public", fmt.Sprint(*card.Public)})
	}
	return a.print(raw, "%s", table(rows...))
}
