package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/net/logins"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func userCommand() *cobra.Command {
	return group(&cobra.Command{Use: "user", Short: "Manage a server's users and their keys"},
		userAddCommand(), userListCommand(), userRotateCommand(), userRevokeCommand(), userResumeCommand())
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

func (t *serverTarget) issueKey(user, path string, register func(public []byte) error) (*rpc.Key, issuedKey, error) {
	key, err := logins.Issue(user, t.key.Server, path, register)
	if doubt, ok := errors.AsType[logins.Doubt](err); ok {
		// Not wrapped, since an interruption must not replace this advice.
		err = fmt.Errorf("%s; the server may have taken the new key, so keep %s, and try it with "+
			"cfs doctor --server %s --key %[2]s", doubt, quoted(path), t.address)
	}
	if err != nil {
		return nil, issuedKey{}, err
	}
	return key, issuedKey{user, rpc.Fingerprint(key.Public()), path}, nil
}

func userAddCommand() *cobra.Command {
	var (
		out           string
		administrator bool
	)
	t := aboutServer(&cobra.Command{
		Use:     "add NAME --out FILE",
		Short:   "Add a user, who has no rights until cfs acl set",
		Example: "  cfs user add ana --out ana.key\n  cfs acl set main ana write",
		Args:    cobra.ExactArgs(1),
	})
	addOutFlag(t.Command, &out)
	t.Flags().BoolVar(&administrator, "admin", false, "let the user administer the server, and so every volume")
	return reports(t, func() (issuedKey, error) {
		_, issued, err := t.issueKey(t.args[0], out, func(public []byte) error {
			request := &pb.AddUserRequest{User: t.args[0], Key: public, Administrator: administrator}
			_, err := t.accounts().AddUser(t.ctx, request)
			return err
		})
		return issued, err
	}, func(k issuedKey) {
		t.printf("Added %s. The only copy of the key is %s.\n", k.User, k.File)
		if !administrator {
			t.printf("To give a right: cfs acl set VOLUME %s write\n", quoted(k.User))
		}
	})
}

func userRotateCommand() *cobra.Command {
	var (
		out   string
		grace time.Duration
	)
	t := aboutServer(&cobra.Command{
		Use:   "rotate [USER] --out FILE",
		Short: "Replace your key, or another user's",
		Long: `Replace your key, or as an administrator another user's. Rights stay as they are.

The old keys end at once, or after --grace. Mounts that use one keep their pending
work, and send it once they are mounted again with the new key. A VA that was
sealed with an old key must be made afresh.`,
		Example: "  cfs user rotate ana --out ana2.key --grace 72h",
		Args:    cobra.MaximumNArgs(1),
	})
	addOutFlag(t.Command, &out)
	t.Flags().Var((*durationFlag)(&grace), "grace", "let the old keys work for `DURATION` more")
	return reports(t, func() (issuedKey, error) { return t.rotateKey(out, grace) }, func(k issuedKey) {
		end := "have ended"
		if grace > 0 {
			end = "end within " + grace.String()
		}
		t.printf("The new key of %s is %s. The old ones %s.\n", k.User, k.File, end)
	})
}

func (t *serverTarget) rotateKey(out string, grace time.Duration) (issued issuedKey, _ error) {
	if grace.Seconds() > math.MaxUint32 {
		return issued, cli.Usagef("--grace is a duration such as 30m or 72h")
	}
	me, err := pb.NewVolumesClient(t.conn).Hello(t.ctx, new(pb.HelloRequest))
	if err != nil {
		return issued, err
	}
	name := append(t.args, me.User)[0]
	if name == "" {
		return issued, cli.Usagef("the user's name is empty")
	}
	key, issued, err := t.issueKey(name, out, func(public []byte) error {
		request := &pb.RotateKeyRequest{User: name, Key: public, GraceSeconds: uint32(math.Ceil(grace.Seconds()))}
		_, err := t.accounts().RotateKey(t.ctx, request)
		return err
	})
	if err != nil || name != me.User {
		return issued, err
	}
	if err := logins.Replace(t.address, t.key, key); err != nil {
		return issued, fmt.Errorf("the key has been replaced; run cfs login with %s: %w", out, err)
	}
	return issued, nil
}

func userRevokeCommand() *cobra.Command {
	t := aboutServer(&cobra.Command{
		Use:     "revoke USER",
		Short:   "End a user's keys and rights, also for open mounts",
		Example: "  cfs user revoke ana",
		Args:    cobra.ExactArgs(1),
	})
	return reports(t, func() (listedUser, error) {
		_, err := t.accounts().RevokeUser(t.ctx, &pb.RevokeUserRequest{User: t.args[0]})
		return listedUser{Name: t.args[0], Revoked: true, Keys: []listedKey{}}, err
	}, func(u listedUser) { t.printf("Revoked %s.\n", u.Name) })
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

func (u listedUser) row() row {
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
	return row{u.Name, role, strings.Join(keys, ", ")}
}

func userListCommand() *cobra.Command {
	t := aboutServer(&cobra.Command{
		Use: "list", Short: "List the users", Example: "  cfs user list --server office:7420", Args: cobra.NoArgs,
	})
	return reports(t, t.users, t.describeUsers)
}

func (t *serverTarget) users() ([]listedUser, error) {
	messages, err := receiveAll(t.accounts().ListUsers(t.ctx, new(pb.ListUsersRequest)))
	return each(messages, func(m *pb.User) listedUser {
		return listedUser{m.Name, m.Administrator, m.Revoked, m.Suspended, each(m.Keys, listedKeyOf)}
	}), err
}

func listedKeyOf(k *pb.UserKey) listedKey {
	key := listedKey{Key: rpc.Fingerprint(k.Key), Added: time.Unix(k.Added, 0)}
	if k.Ends != 0 {
		key.Ends = time.Unix(k.Ends, 0)
	}
	return key
}

func (t *target) describeUsers(users []listedUser) {
	t.table("USER\tROLE\tKEYS", each(users, listedUser.row))
}

func userResumeCommand() *cobra.Command {
	var all bool
	t := aboutServer(&cobra.Command{
		Use:   "resume (USER... | --all)",
		Short: "Let suspended users in again, as after a restore",
		Long: `Let suspended users in again, as after a restore.

They get the keys and rights that the server had then. So first repeat each
cfs user revoke, cfs user rotate and cfs acl set that has been lost.`,
		Example: "  cfs user resume ana ben\n  cfs user resume --all",
		Args:    cobra.ArbitraryArgs,
		PreRunE: func(_ *cobra.Command, args []string) error {
			if all == (len(args) > 0) {
				return cli.Usagef("name the users, whom cfs user list shows, or else give --all")
			}
			return nil
		},
	})
	t.Flags().BoolVar(&all, "all", false, "resume everyone who is suspended")
	return reports(t, func() ([]listedUser, error) {
		users, err := t.users()
		if err != nil {
			return nil, err
		}
		resumed := []listedUser{}
		request := &pb.ResumeUsersRequest{Users: t.args}
		for _, user := range users {
			if user.Suspended && all {
				request.Users = append(request.Users, user.Name)
			}
			if user.Suspended && (all || slices.Contains(t.args, user.Name)) {
				user.Suspended = false
				resumed = append(resumed, user)
			}
		}
		_, err = t.accounts().ResumeUsers(t.ctx, request)
		return resumed, err
	}, func(resumed []listedUser) {
		if len(resumed) > 0 {
			t.describeUsers(resumed)
		}
		t.printf("Resumed %s.\n", count(len(resumed), "user"))
	})
}
