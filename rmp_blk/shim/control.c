// SPDX-License-Identifier: GPL-2.0
#include <linux/capability.h>
#include <linux/fs.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "control.h"

/* `module!` has no field for it. */
MODULE_VERSION(RMP_VERSION);

struct rmp_control {
	struct miscdevice misc;
	const struct rmp_control_calls *calls;
	atomic_t files;
};

static struct rmp_control *control_of(struct file *file)
{
	return container_of(file->private_data, struct rmp_control, misc);
}

static int on_open(struct inode *inode, struct file *file)
{
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	atomic_inc(&control_of(file)->files);
	return 0;
}

static int on_release(struct inode *inode, struct file *file)
{
	atomic_dec_return_release(&control_of(file)->files);
	return 0;
}

static long on_ioctl(struct file *file, unsigned int command, unsigned long address)
{
	const struct rmp_control_calls *calls = control_of(file)->calls;

	/* The file may have been handed on, or its opener may have given up its rights. */
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	return calls->ioctl(calls, _IOC_TYPE(command), _IOC_NR(command), address,
			    _IOC_SIZE(command));
}

static const struct file_operations operations = {
	/* The kernel crate's own misc device leaves this out on 7.2, and so does not pin the module. */
	.owner = THIS_MODULE,
	.open = on_open,
	.release = on_release,
	.unlocked_ioctl = on_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

struct rmp_control *rmp_control_add(const struct rmp_control_calls *calls)
{
	struct rmp_control *control = kzalloc(sizeof(*control), GFP_KERNEL);
	int error;

	if (!control)
		return ERR_PTR(-ENOMEM);
	control->misc.minor = MISC_DYNAMIC_MINOR;
	control->misc.name = "rmp-control";
	control->misc.fops = &operations;
	control->calls = calls;
	error = misc_register(&control->misc);
	if (error) {
		kfree(control);
		return ERR_PTR(error);
	}
	return control;
}

/* Returns whether its calls are no longer used, which is so unless a file is still open. */
bool rmp_control_delete(struct rmp_control *control)
{
	misc_deregister(&control->misc);
	if (atomic_read_acquire(&control->files))
		return false;
	kfree(control);
	return true;
}

int rmp_copy_from_user(u8 *to, unsigned long from, size_t len)
{
	return copy_from_user(to, (const void __user *)from, len) ? -EFAULT : 0;
}

int rmp_copy_to_user(unsigned long to, const u8 *from, size_t len)
{
	return copy_to_user((void __user *)to, from, len) ? -EFAULT : 0;
}
