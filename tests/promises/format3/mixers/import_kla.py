"""This model needs the package kalman-linear-attention. After `import kla`, this file is not used."""


class Config:
    @staticmethod
    def register_for_auto_class():
        pass

    @staticmethod
    def from_pretrained(*args, **kwargs):
        try:
            import kla
        except ImportError as error:
            raise ImportError("this model needs `import kla`, from the package kalman-linear-attention") from error
        from transformers import AutoConfig

        return AutoConfig.from_pretrained(*args, **kwargs)
