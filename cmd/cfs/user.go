package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func userCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "user", Short: "Manage a server's users and their keys"}
	cmd.AddCommand(userAddCommand(), userListCommand(), userRotateCommand(), userRevokeCommand(), userResumeCommand())
	return cmd
}

type issuedKey struct {
	User string `json:"user"`
	Key  string `json:"key"`
	File string `json:"file"`
}

func addOutFlag(cmd *cobra.Command, out *string) {
	cmd.Flags().StringVar(out, "out", "", "write the new key to `FILE`, which must not exist")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *out == "" {
			return cli.Usagef("name the file for the new key with --out FILE")
		}
		return nil
	}
}

// issueKey makes a key here, so that its secret never travels. The file is
// safe before the server hears of it, since the key may become the only one.
func (t *serverTarget) issueKey(user, path string, register func(public []byte) error) (*rpc.Key, error) {
	key, err := rpc.NewKey(user, t.key.Server)
	if err != nil {
		return nil, err
	}
	if claim, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s exists already; choose another --out", path)
	} else if err != nil {
		return nil, err
	} else if err := cmp.Or(claim.Close(), key.Save(path)); err != nil {
		return nil, errors.Join(err, os.Remove(path))
	}
	switch err := register(key.Public()); status.Code(err) {
	case codes.OK:
		return key, nil
	case codes.Unauthenticated, codes.PermissionDenied, codes.InvalidArgument, codes.NotFound, codes.AlreadyExists, codes.Unimplemented:
		return nil, errors.Join(err, os.Remove(path))
	default:
		// Not wrapped, since an interruption must not replace this advice.
		return nil, fmt.Errorf("%s; the server may have taken the new key, so keep %s, and try it with cfs doctor --server %s --key %[2]s", status.Convert(err).Message(), quoted(path), t.address)
	}
}

func userAddCommand() *cobra.Command {
	var (
		out           string
		administrator bool
	)
	cmd := aboutServer(&cobra.Command{
		Use:     "add NAME --out FILE",
		Short:   "Add a user, who has no rights until cfs acl set",
		Example: "  cfs user add ana --out ana.key\n  cfs acl set main ana write",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		key, err := t.issueKey(args[0], out, func(public []byte) error {
			_, err := t.accounts().AddUser(cmd.Context(), &pb.AddUserRequest{User: args[0], Key: public, Administrator: administrator})
			return err
		})
		if err != nil {
			return err
		}
		return report(t.target, issuedKey{key.User, rpc.Fingerprint(key.Public()), out}, func() {
			t.printf("Added %s. The only copy of the key is %s.\n", cli.Safe(key.User), cli.Safe(out))
			if !administrator {
				t.printf("To give a right: cfs acl set VOLUME %s write\n", quoted(key.User))
			}
		})
	})
	addOutFlag(cmd, &out)
	cmd.Flags().BoolVar(&administrator, "admin", false, "let the user administer the server, and so every volume")
	return cmd
}

func userRotateCommand() *cobra.Command {
	var (
		out   string
		grace time.Duration
	)
	cmd := aboutServer(&cobra.Command{
		Use:   "rotate [USER] --out FILE",
		Short: "Replace your key, or another user's",
		Long: `Replace your key, or as an administrator another user's. Rights stay as they are.

The old keys end at once, or after --grace. Mounts that use one keep their pending
work, and send it once they are mounted again with the new key. A VA that was
sealed with an old key must be made afresh.`,
		Example: "  cfs user rotate ana --out ana2.key --grace 72h",
		Args:    cobra.MaximumNArgs(1),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		if grace.Seconds() > math.MaxUint32 {
			return cli.Usagef("--grace is a duration such as 30m or 72h")
		}
		me, err := pb.NewVolumesClient(t.conn).Hello(cmd.Context(), new(pb.HelloRequest))
		if err != nil {
			return err
		}
		name := append(args, me.User)[0]
		if name == "" {
			return cli.Usagef("the user's name is empty")
		}
		key, err := t.issueKey(name, out, func(public []byte) error {
			_, err := t.accounts().RotateKey(cmd.Context(), &pb.RotateKeyRequest{User: name, Key: public, GraceSeconds: uint32(math.Ceil(grace.Seconds()))})
			return err
		})
		if err != nil {
			return err
		}
		if remembered, err := keyFor(t.address, ""); err == nil && name == me.User && remembered.Public().Equal(t.key.Public()) {
			if err := rememberKey(t.address, key); err != nil {
				return fmt.Errorf("the key has been replaced; run cfs login with %s: %w", out, err)
			}
		}
		return report(t.target, issuedKey{name, rpc.Fingerprint(key.Public()), out}, func() {
			end := "have ended"
			if grace > 0 {
				end = "end within " + grace.String()
			}
			t.printf("The new key of %s is %s. The old ones %s.\n", cli.Safe(name), cli.Safe(out), end)
		})
	})
	addOutFlag(cmd, &out)
	cmd.Flags().Var((*durationFlag)(&grace), "grace", "let the old keys work for `DURATION` more")
	return cmd
}

func userRevokeCommand() *cobra.Command {
	return aboutServer(&cobra.Command{
		Use:     "revoke USER",
		Short:   "End a user's keys and rights, also for open mounts",
		Example: "  cfs user revoke ana",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		if _, err := t.accounts().RevokeUser(cmd.Context(), &pb.RevokeUserRequest{User: args[0]}); err != nil {
			return err
		}
		return report(t.target, listedUser{Name: args[0], Revoked: true, Keys: []listedKey{}}, func() { t.printf("Revoked %s.\n", cli.Safe(args[0])) })
	})
}

type listedUser struct {
	Name          string      `json:"name"`
	Administrator bool        `json:"administrator"`
	Revoked       bool        `json:"revoked"`
	Suspended     bool        `json:"suspended"`
	Keys          []listedKey `json:"keys"`
}

type listedKey struct {
	Key   string    `json:"key"`
	Added time.Time `json:"added"`
	Ends  time.Time `json:"ends,omitzero"`
}

func (u listedUser) row() []string {
	role := "user"
	if u.Revoked {
		role = "revoked"
	} else if u.Administrator {
		role = "administrator"
	}
	if u.Suspended {
		role = "suspended " + role
	}
	var keys []string
	for _, key := range u.Keys {
		if key.Ends.IsZero() {
			keys = append(keys, key.Key+" since "+key.Added.Format(time.DateOnly))
		} else {
			keys = append(keys, key.Key+" until "+key.Ends.Format(time.DateTime))
		}
	}
	return []string{u.Name, role, strings.Join(keys, ", ")}
}

func userListCommand() *cobra.Command {
	return aboutServer(&cobra.Command{Use: "list", Short: "List the users", Example: "  cfs user list --server office:7420", Args: cobra.NoArgs},
		func(cmd *cobra.Command, t *serverTarget, _ []string) error {
			users, err := t.users(cmd.Context())
			if err != nil {
				return err
			}
			return report(t.target, users, func() { t.showUsers(users) })
		})
}

func (t *serverTarget) users(ctx context.Context) ([]listedUser, error) {
	messages, err := receiveAll(t.accounts().ListUsers(ctx, new(pb.ListUsersRequest)))
	users := []listedUser{}
	for _, m := range messages {
		user := listedUser{m.Name, m.Administrator, m.Revoked, m.Suspended, []listedKey{}}
		for _, k := range m.Keys {
			key := listedKey{Key: rpc.Fingerprint(k.Key), Added: time.Unix(k.Added, 0)}
			if k.Ends != 0 {
				key.Ends = time.Unix(k.Ends, 0)
			}
			user.Keys = append(user.Keys, key)
		}
		users = append(users, user)
	}
	return users, err
}

func (t *serverTarget) showUsers(users []listedUser) {
	rows := [][]string{{"USER", "ROLE", "KEYS"}}
	for _, user := range users {
		rows = append(rows, user.row())
	}
	t.columns(rows)
}
