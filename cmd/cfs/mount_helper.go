//go:build linux

package main

import (
	"os"
	"os/user"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

// mountHelperName is the link to cfs that mount(8) runs for the type caravanfs.
const mountHelperName = "mount.caravanfs"

func mountHelperCommand() *cobra.Command {
	var (
		options      []string
		sloppy, fake bool
	)
	cmd := &cobra.Command{
		Use:     mountHelperName + " SOURCE MOUNTPOINT [-o OPTIONS]",
		Short:   "Run cfs mount for mount(8), with its flags as options",
		Example: "  mount -t caravanfs office:7420/main /mnt/work -o key=/etc/caravanfs/work.key,allow_other",
		Args:    cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			flags, err := mountFlags(options, sloppy)
			if err != nil || fake {
				return err
			}
			program, err := os.Executable()
			if err != nil {
				return err
			}
			// At boot there is no environment, and the remembered key and the cache are under the home.
			env := os.Environ()
			if me, err := user.Current(); err == nil && os.Getenv("HOME") == "" {
				env = append(slices.DeleteFunc(env, func(v string) bool { return v == "HOME=" }), "HOME="+me.HomeDir)
			}
			return syscall.Exec(program, slices.Concat([]string{"cfs", "mount"}, flags, []string{"--"}, args), env)
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVarP(&options, "options", "o", nil, "flags of cfs mount without their dashes, and ro")
	flags.BoolVarP(&sloppy, "sloppy", "s", false, "pass over unknown options")
	flags.BoolVarP(&fake, "fake", "f", false, "only check the options")
	flags.BoolP("no-mtab", "n", false, "has no effect")
	flags.BoolP("verbose", "v", false, "has no effect")
	flags.StringP("type", "t", "", "has no effect")
	return cmd
}

// idleOptions are for mount(8) and systemd, or say what holds anyway.
var idleOptions = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "comment",
	"rw", "nosuid", "nodev", "exec", "async", "noatime", "nodiratime", "relatime",
	// mount(8) may pass these by itself, so they cannot stand for --privileged.
	"suid", "dev",
}

// mountFlags turns the options of fstab into flags of cfs mount.
func mountFlags(options []string, sloppy bool) (flags []string, err error) {
	known := mountCommand().Flags()
	for _, option := range options {
		name, value, hasValue := strings.Cut(option, "=")
		flag := known.Lookup(strings.ReplaceAll(name, "_", "-"))
		switch {
		case name == "ro":
			flags = append(flags, "--read-only")
		case flag != nil && flag.Name != "foreground" && hasValue:
			flags = append(flags, "--"+flag.Name+"="+value)
		case flag != nil && flag.Name != "foreground" && flag.NoOptDefVal != "":
			flags = append(flags, "--"+flag.Name)
		case flag != nil && flag.NoOptDefVal == "":
			return nil, cli.Usagef("the option %s needs a value, as in %[1]s=…", name)
		case name == "noexec" && !sloppy:
			return nil, cli.Usagef("noexec, which user implies, is not supported; add exec after it")
		case !sloppy && !slices.Contains(idleOptions, name) && !strings.HasPrefix(strings.ToLower(name), "x-"):
			return nil, cli.Usagef("unknown option %q; the options are the flags of cfs mount --help", name)
		}
	}
	return flags, nil
}
